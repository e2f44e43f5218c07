"""Background work, one module a duty. Each has a single pass that says when it is next due."""
