"""`template.render`: a Go template, filled with data, to stdout or to a file."""

from collections.abc import AsyncIterator
from typing import BinaryIO, Self

from pydantic import model_validator

from dagu_common.workflow.fields import Json, Node
from dagu_common.workflow.references import OWNED, Value
from dagu_worker.errors import StepError
from dagu_worker.file_access import open_regular
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.child_process import run_in_child
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.user_files import Draft, absolute
from dagu_worker.values.environment import discard

_BLOCK_BYTES = 256 << 10


class Options(Node):
    template: str | None = None
    """The template, of 1,000,000 characters at most. References in it stay as they are written."""
    template_ref: str | None = None
    """In place of `template`: one reference, such as `${params.text}`, whose value is the template."""
    data: dict[str, Json] = {}
    """A map, whose keys the template reads as `{{ .key }}`. Inserted values stay strings."""
    output: str = ""
    """Write to this file, which is replaced whole or not at all and keeps its mode, and print nothing."""

    @model_validator(mode="after")
    def _has_one_template(self) -> Self:
        reference = self.template_ref
        if reference is None:
            if not self.template:
                raise ValueError('"template" or "template_ref" is required')
        elif self.template is not None:
            raise ValueError('"template" cannot be used with "template_ref"')
        elif not (
            reference.startswith("${") and reference.endswith("}") and OWNED.fullmatch(reference[2:-1])
        ):
            raise ValueError(
                '"template_ref" must be just one reference, such as ${env.NAME} or ${params.name}'
            )
        return self


@action("template.render", unexpanded=("template", "template_ref"), extra="template")
async def run(context: StepContext, options: Options) -> None:
    """Fill a [Go template](jq-and-templates.md#templates) with data, and print or save the text."""
    source = options.template or _referred_to(context, options.template_ref or "")
    target = options.output and absolute(context, options.output, "output")
    # The text goes to a file first, so that a template which fails halfway gives none of it.
    with context.environment.runtime.temporary_file("", "text") as path, StepThread() as thread:
        request = {"source": source, "data": options.data, "path": path}
        await run_in_child(context, "dagu_worker.steps.template.child", request, discard)
        with open_regular(path, "read") as file:
            if target:
                await _save(_blocks(file, thread), Draft(target, thread))
            else:
                async for block in _blocks(file, thread):
                    context.stdout.write(block)


def _referred_to(context: StepContext, reference: str) -> str:
    values = [each.text for each in context.environment.scope.pieces(reference) if isinstance(each, Value)]
    if not any(values):
        raise StepError(f"{reference} in template_ref {'is empty' if values else 'has no value'}")
    return values[0]


async def _blocks(file: BinaryIO, thread: StepThread) -> AsyncIterator[bytes]:
    while block := await thread.call(file.read, _BLOCK_BYTES):
        yield block


async def _save(blocks: AsyncIterator[bytes], draft: Draft) -> None:
    async with draft.writing():
        async for block in blocks:
            await draft.write(block)
        await draft.sync()
