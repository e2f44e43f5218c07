"""Running one attempt of a run."""
