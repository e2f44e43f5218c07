"""The worker: it takes tasks from a coordinator, runs their steps, and sends back status and logs."""
