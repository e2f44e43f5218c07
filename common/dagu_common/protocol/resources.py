"""The names of what steps claim: pools, locks and rate limits."""

POOL, LOCK, RATE = "pool:", "lock:", "rate:"
MAX_NAME_BYTES = 255
MAX_NEEDS = 48  # Of one step.


def describe_resource(resource: str) -> str:
    kind, _, name = resource.partition(":")
    return f'{"rate limit" if resource.startswith(RATE) else kind} "{name}"'
