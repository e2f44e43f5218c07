"""`dag.run` and `dag.enqueue`."""
