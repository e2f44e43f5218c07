"""The coordinator: it owns the scheduler, the queue and the store, and hands tasks to workers."""
