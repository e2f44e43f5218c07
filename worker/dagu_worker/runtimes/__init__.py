"""Where a command runs: a local process, and the guard that ends it if the worker dies."""
