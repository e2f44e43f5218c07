"""The `data.*` actions: read a value into JSON data, perhaps select a part, and print it."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from dagu_common import yamltree
from dagu_common.json_text import as_text, parse_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import WrittenFloat, decode_within, format_size, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import read_file
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.data.options import Convert, Format, Pick, Source
from dagu_worker.steps.data.selection import select
from dagu_worker.steps.data.tables import read_table, write_table
from dagu_worker.steps.step_thread import Check, stoppable
from dagu_worker.steps.user_files import absolute, print_long
from dagu_worker.values.outputs import Output

_MAX_INPUT = 16 << 20
_MAX_RESULT = 64 << 20
_DELIMITERS = {"csv": ",", "tsv": "\t"}
# Text that a reader of YAML 1.1 or 1.2 could take for a number, a date, a boolean or null.
_LOOKS_TYPED = re.compile(r"(?is)[-+]?\.?[0-9].*|[-+]?\.(inf|nan)|y|n|yes|no|on|off|true|false|null|~|=|<<|")


@action("data.convert")
async def convert(context: StepContext, options: Convert) -> None:
    """[Convert](file-actions.md#data) a small value between JSON, YAML, CSV, TSV and text."""
    await _deliver(context, options, ".", options.to)


@action("data.pick")
async def pick(context: StepContext, options: Pick) -> None:
    """[Print one part](file-actions.md#data) of a small value."""
    await _deliver(context, options, options.select, "text" if options.raw else options.to or "json")


async def _deliver(context: StepContext, options: Source, path: str, to: Format) -> None:
    file = options.input and absolute(context, options.input, "input")
    text = await stoppable(_transform, options, file, path, to)
    await print_long(context, text)
    # Outputs are stored, so one is made only for a file that reads it.
    definition, limit = context.run.task.definition, context.run.dag.max_output_size
    if context.step.id and f"{context.step.id}.outputs.result" in definition.source + definition.base:
        if len(text) > limit or len(to_bytes(text)) > limit:
            raise StepError(f"the result is larger than max_output_size ({limit} bytes)")
        # As text, since quoting it as JSON a second time would hide a secret from the masks.
        context.outputs.append(Output(pb.Value.DECLARED, "result", text.removesuffix("\n")))


def _transform(options: Source, file: str | None, path: str, to: Format, check: Check) -> str:
    data = options.data
    if file:
        data = decode_within(read_file(file, _MAX_INPUT + 1, "read"), file, _MAX_INPUT)
    elif isinstance(data, str) and options.from_ != "text":
        data = re.sub(r"\r\n?", "\n", data.removeprefix("\ufeff"))
    if isinstance(data, str):
        data = _parse(data, file or "data", _delimiter(options, options.from_, to), options, check)
    result = io.StringIO()
    for piece in _render(select(data, path), to, options, check):
        check()
        result.write(as_text(piece))
        if result.tell() > _MAX_RESULT:
            raise StepError(f"the result is larger than the limit of {format_size(_MAX_RESULT)}")
    return result.getvalue()


def _delimiter(options: Source, own: Format, other: Format) -> str:
    is_for_other = (own, other) == ("tsv", "csv")
    return options.delimiter if options.delimiter and not is_for_other else _DELIMITERS.get(own, "")


def _parse(text: str, name: str, delimiter: str, options: Source, check: Check) -> Any:
    match options.from_:
        case "json":
            try:
                return parse_json(text, WrittenFloat)
            except json.JSONDecodeError as error:
                raise StepError(f"{name}:{error.lineno}:{error.colno}: invalid JSON: {error.msg}") from None
            except ValueError as error:
                raise StepError(f"{name}: invalid JSON: {error}") from None
        case "yaml":
            documents = [each for each in yamltree.parse(text, name) if each is not None]
            if len(documents) > 1:
                raise StepError(f'{name} holds {len(documents)} YAML documents, between "---"; give only one')
            return yamltree.typed(documents[0]) if documents else None
        case "text":
            return text
    return read_table(text, name, delimiter, options, check)


def _render(data: Any, to: Format, options: Source, check: Check) -> Iterator[str]:
    match to:
        case "json":
            return json.JSONEncoder(indent=2, sort_keys=True, ensure_ascii=False).iterencode(data)
        case "yaml":
            return _yaml(data)
        case "text":
            return iter([as_text(data)])
    return write_table(data, _delimiter(options, to, options.from_), options, check)


def _yaml(data: Any) -> Iterator[str]:
    """Event by event, since `yaml.dump` can be neither stopped nor told of the numbers of YAML 1.2."""
    written = io.StringIO()
    emitter = yaml.SafeDumper(written, allow_unicode=True, width=1 << 30)
    emitter.emit(yaml.StreamStartEvent())
    emitter.emit(yaml.DocumentStartEvent())
    for event in _events(data):
        emitter.emit(event)
        yield written.getvalue()
        written.seek(0)
        written.truncate()


def _events(data: Any) -> Iterator[yaml.Event]:
    if isinstance(data, dict):
        yield yaml.MappingStartEvent(None, None, True)
        for key, value in data.items():
            yield from _events(key)
            yield from _events(value)
        yield yaml.MappingEndEvent()
    elif isinstance(data, list):
        yield yaml.SequenceStartEvent(None, None, True)
        for item in data:
            yield from _events(item)
        yield yaml.SequenceEndEvent()
    else:
        is_quoted = isinstance(data, str) and _needs_quotes(data)
        yield yaml.ScalarEvent(None, None, (True, True), as_text(data), style='"' if is_quoted else None)


def _needs_quotes(text: str) -> bool:
    """Double quotes escape as JSON does, which is a spelling that the masks know."""
    return bool(_LOOKS_TYPED.fullmatch(text)) or "'" in text or not text.isprintable()
