"""Steps that run in a container or on an SSH host."""
