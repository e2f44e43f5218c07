"""A run's files: its dependencies, artifacts and checkpoints, to and from the blob store."""
