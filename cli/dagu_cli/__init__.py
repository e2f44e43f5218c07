"""The `dagu` command: the only place that wires the coordinator and the worker together."""
