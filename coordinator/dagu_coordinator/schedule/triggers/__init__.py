"""Runs that are started by what happens: a webhook, the end of other runs, or a file."""
