"""The workflow model, and the loader that reads three generations of DAG files into it."""
