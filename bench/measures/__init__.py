"""Each measure takes a plan and gives rows of the table."""

from bench.measures import deep_queue, distance, files, filters, footprint, history, output, scale, speed

MEASURES = {
    "drain": speed.drain,
    "drain-postgres": speed.drain_postgres,
    "distance": distance.distance,
    "deep-queue": deep_queue.deep_queue,
    "latency": speed.latency,
    "chain": speed.chain,
    "steps": scale.steps,
    "output": output.output,
    "dependencies": files.dependencies,
    "artifact": files.artifact,
    "due": scale.due,
    "history": history.history,
    "filters": filters.filters,
    "idle": footprint.idle,
    "workers": footprint.workers,
    "cli": footprint.cli,
    "soak": footprint.soak,
}
