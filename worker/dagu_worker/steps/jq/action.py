"""`jq.filter`: a jq program over JSON that is given in the step or in a file."""

import asyncio
from typing import Annotated, Any, Self

from pydantic import model_validator

from dagu_common.json_text import to_json
from dagu_common.workflow.fields import Filled, Node, shaped
from dagu_common.yamltree import typed
from dagu_worker.file_access import open_regular
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.child_process import run_in_child
from dagu_worker.steps.jq.interpolation import filled_filter, filled_json
from dagu_worker.steps.user_files import absolute

_FILE_URL = "file://"


def _data(value: Any) -> Any:
    return value if isinstance(value, str) else typed(value)


class Options(Node):
    filter: Filled
    """The jq program. Values in it [stay data](jq-and-templates.md#values-in-a-filter)."""
    data: Annotated[Any, shaped(_data)] = None
    """The input: JSON text, a map or list, or `file://` and a path. Give either this or `input`."""
    input: Filled | None = None
    """A file of JSON. One over 128 MiB must have a whole value on each line."""
    raw: bool = False
    """Print strings without their quotes, null as an empty line, and maps and lists on one line each."""

    @model_validator(mode="after")
    def _has_one_input(self) -> Self:
        if self.data is None and self.input is None:
            raise ValueError('"data" or "input" is required')
        if self.data is not None and self.input is not None:
            raise ValueError('"data" cannot be used with "input"')
        return self


@action("jq.filter", unexpanded=("filter", "data"), classic=True, extra="jq")
async def run(context: StepContext, options: Options) -> None:
    """Print the results of a [jq filter](jq-and-templates.md#jq) over JSON."""
    environment = context.environment
    scope = (environment.seeing_host() if environment.classic else environment).scope
    program, variables = await asyncio.to_thread(filled_filter, options.filter, scope)
    request = {"program": program, "variables": variables, "raw": options.raw}
    if path := await _path(context, options):
        await asyncio.to_thread(lambda: open_regular(path, "read").close())
        request["path"] = path
    elif isinstance(options.data, str):
        request["text"] = await asyncio.to_thread(filled_json, options.data, scope)
    else:
        request["text"] = await asyncio.to_thread(lambda: to_json(scope.expand_all(options.data)))
    await run_in_child(context, "dagu_worker.steps.jq.child", request, context.stdout.write)


async def _path(context: StepContext, options: Options) -> str | None:
    """Only the author can make `data` a file. A value that starts with `file://` names none."""
    if options.input:
        return absolute(context, options.input, "input")
    if isinstance(options.data, str) and options.data.startswith(_FILE_URL):
        path = await context.environment.resolve(options.data.removeprefix(_FILE_URL).strip(), blank=False)
        return absolute(context, path, "data")
    return None
