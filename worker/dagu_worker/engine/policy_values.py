"""The limits and intervals of a step's retries and repeats, which may be references."""

from dagu_common.backoff import Backoff
from dagu_common.workflow.policies import NUMBER, Repeat, StepRetry
from dagu_worker.errors import StepError
from dagu_worker.values.environment import Environment


async def number_of(environment: Environment, text: str, key: str) -> float:
    value = (
        await environment.evaluate(text) if environment.classic else environment.scope.expand(text)
    ).strip()
    if value == text and "$" in text:
        raise StepError(f'{key} must be a whole number, but "{text}" has no value')
    if not NUMBER.fullmatch(value) or (key.endswith("limit") and not value.isdecimal()):
        raise StepError(f'{key} must be a whole number, but "{text}" is "{value}"')
    return float(value)


async def backoff_of(environment: Environment, policy: StepRetry | Repeat, key: str) -> Backoff:
    interval = await number_of(environment, policy.interval_sec, f"{key}.interval_sec")
    longest = await number_of(environment, policy.max_interval_sec, f"{key}.max_interval_sec")
    return Backoff(interval, policy.backoff, longest)
