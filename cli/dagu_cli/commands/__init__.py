"""The commands. Each module imports what is slow to load inside the command that needs it."""
