"""Benchmarks of the installed product, beside bare baselines and its peers. See README.md."""
