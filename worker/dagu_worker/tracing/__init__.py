"""OpenTelemetry: the spans of runs and steps, and their way to a collector."""
