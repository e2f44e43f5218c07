"""The `git.*` actions, which run the `git` program."""
