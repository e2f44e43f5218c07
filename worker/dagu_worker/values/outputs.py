"""What a step hands on: captured stdout, its output file, and structured values."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from dagu_common import yamltree
from dagu_common.json_text import as_text, parse_json, select, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten
from dagu_common.workflow import json_schema
from dagu_common.workflow.step import DeclaredOutput, OutputField, StdoutOutputs, Step
from dagu_worker.errors import StepError
from dagu_worker.file_access import read_file
from dagu_worker.values.environment import Environment
from dagu_worker.values.output_stream import OutputStream

_MULTILINE = re.compile(r"([^=<]+)<<([A-Za-z_]\w*)", re.ASCII)


class Output(NamedTuple):
    kind: pb.Value.Kind
    name: str
    text: str  # JSON, for the published and structured kinds.

    @property
    def inserted(self) -> str:
        is_json = self.kind in (pb.Value.PUBLISHED, pb.Value.STRUCTURED)
        return as_text(read_json(self.text)) if is_json else self.text


def read_json(text: str) -> Any:
    """JSON that a mask may have broken is still good as text."""
    try:
        return parse_json(text)
    except ValueError:
        return text


def captures(step: Step) -> tuple[bool, bool]:
    """Whether the step's outputs need its stdout, and its stderr."""
    published = step.stdout.outputs if step.stdout else None
    fields = list(step.output.values()) if step.output else []
    if published:
        fields += published.fields.values()
    sources = {field.source for field in fields}
    stdout = bool(step.variable or published) or step.output_schema is not None or "stdout" in sources
    return stdout, "stderr" in sources


def collect(
    step: Step,
    environment: Environment,
    stdout: OutputStream,
    stderr: OutputStream,
    output_file: str | None,
    limit: int,
) -> list[Output]:
    def value_of(field: OutputField, default_source: str | None = None) -> Any:
        source = field.source or (default_source if "value" not in field.model_fields_set else None)
        if source is None:
            return environment.scope.expand_all(field.value)
        output = stdout if source == "stdout" else stderr
        text = _read(environment.path(field.path), limit).strip() if field.path else output.captured()
        return _decode(text, field.decode, field.select)

    outputs = [Output(pb.Value.VARIABLE, step.variable, stdout.captured())] if step.variable else []
    structured = {name: value_of(field) for name, field in (step.output or {}).items()}
    if step.output_schema is not None:
        data = _decode(stdout.captured(), "json", "")
        schema = json_schema.load_schema(step.output_schema, "")
        json_schema.check(schema, data, "stdout does not match output_schema")
        structured = structured or (data if isinstance(data, dict) else {})
    outputs += [Output(pb.Value.STRUCTURED, name, to_json(value)) for name, value in structured.items()]
    if step.stdout and (rule := step.stdout.outputs):
        if rule.fields:
            values = {name: value_of(field, "stdout") for name, field in rule.fields.items()}
        else:
            values = _published(rule, stdout)
        outputs += [Output(pb.Value.PUBLISHED, name, to_json(value)) for name, value in values.items()]
    if output_file:
        records = parse_output_file(_read(output_file, limit), step.outputs)
        outputs += [Output(pb.Value.DECLARED, name, text) for name, text in records.items()]
    return outputs


def parse_output_file(text: str, declared: tuple[DeclaredOutput, ...]) -> dict[str, str]:
    """`name=value` lines, and `name<<END` blocks."""
    records: dict[str, str] = {}
    types = {output.name: output.type for output in declared}
    lines = enumerate(re.split(r"\r\n|\r|\n", text.removesuffix("\n").removesuffix("\r")) if text else [], 1)
    for number, line in lines:
        where = f"DAGU_OUTPUT_FILE line {number}"
        name, equals, value = line.partition("=")
        if block := _MULTILINE.fullmatch(line):
            name, value = block[1], _read_block(lines, block[2], where)
        elif not equals:
            raise StepError(f"{where}: expected name=value or name<<DELIMITER")
        if name not in types or name in records:
            fault = "is written twice" if name in records else 'is not declared under "outputs"'
            raise StepError(f'{where}: the output "{shorten(name, 60)}" {fault}')
        if types[name] == "json":
            _decode(value, "json", "", f'{where}: the output "{name}"')
        records[name] = value
    if missing := [name for name in types if name not in records]:
        raise StepError(f'the declared output "{missing[0]}" was not written to DAGU_OUTPUT_FILE')
    return records


def _read_block(lines: Iterator[tuple[int, str]], delimiter: str, where: str) -> str:
    body: list[str] = []
    for _, line in lines:
        if line == delimiter:
            return "\n".join(body)
        body.append(line)
    raise StepError(f"{where}: the value is never closed by {delimiter}")


def _published(rule: StdoutOutputs, stdout: OutputStream) -> dict[str, Any]:
    data = _decode(stdout.captured(), rule.decode, rule.select)
    if rule.field:
        return {rule.field: data}
    if not isinstance(data, dict):
        raise StepError('"stdout.outputs" needs stdout to be an object, or a "field" to put it in')
    return data


def _decode(text: str, form: str, path: str, subject: str = "the output") -> Any:
    try:
        if form == "yaml":
            return select(yamltree.typed(next(iter(yamltree.parse(text, "output")), None)), path)
        return select(parse_json(text), path) if form == "json" else text
    except ValueError as error:
        raise StepError(f"{subject} is not valid JSON: {error}") from None
    except LookupError:
        raise StepError(f'{subject} has nothing at "{path}"') from None


def _read(path: str, limit: int) -> str:
    data = read_file(path, limit + 1, "read the output file")
    if len(data) > limit:
        raise StepError(f"the output file is larger than max_output_size ({limit} bytes)")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise StepError("the output file is not valid UTF-8") from None
