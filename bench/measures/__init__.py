"""Each measure takes a plan and gives rows of the table."""

from bench.measures import (
    deep_queue,
    distance,
    files,
    footprint,
    history,
    limits,
    output,
    scale,
    speed,
    triggers,
)

MEASURES = {
    "drain": speed.drain,
    "drain-postgres": speed.drain_postgres,
    "distance": distance.distance,
    "deep-queue": deep_queue.deep_queue,
    "pool": limits.pool,
    "keys": limits.keys,
    "waiting": limits.waiting,
    "latency": speed.latency,
    "chain": speed.chain,
    "steps": scale.steps,
    "output": output.output,
    "dependencies": files.dependencies,
    "artifact": files.artifact,
    "due": scale.due,
    "events": triggers.events,
    "completion": triggers.completion,
    "watch": triggers.watch,
    "history": history.history,
    "idle": footprint.idle,
    "workers": footprint.workers,
    "cli": footprint.cli,
    "soak": footprint.soak,
}
