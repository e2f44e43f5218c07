"""Which queued attempt may start, and on which worker."""
