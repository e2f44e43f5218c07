"""A process's parts and its start-up, the scheduler's lease, and the loop that runs each duty."""
