"""The keys with which a step waits for its share of something: pools, locks and rate limits."""

from typing import Annotated, Any

from pydantic import Field

from dagu_common.workflow.fields import Filled, Node, listed, shaped

_MOST = 16


class PoolUse(Node):
    name: Filled
    units: Annotated[int, Field(ge=1, le=1_000_000)] = 1

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


Pools = Annotated[
    tuple[PoolUse, ...], Field(max_length=_MOST), shaped(listed, str | PoolUse | list[str | PoolUse])
]
Names = Annotated[tuple[Filled, ...], Field(max_length=_MOST), shaped(listed, str | list[str])]
