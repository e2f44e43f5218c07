"""Real parts for tests: processes, stores and servers."""
