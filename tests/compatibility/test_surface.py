"""What a release offers must stay. `offered.txt` lists it, and lines are only ever added to it."""

from pathlib import Path

import httpx
from typer.main import get_command

from dagu_cli.main import build_app
from dagu_cli.schemas import dag_schema
from dagu_common.config import Config
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.steps import ACTIONS

RECORD = Path(__file__).with_name("offered.txt")


def flags(command, path):
    yield f"command {path}"
    yield from (
        f"flag {path} {flag}" for each in command.params for flag in each.opts if flag.startswith("-")
    )
    for name, below in getattr(command, "commands", {}).items():
        yield from flags(below, f"{path} {name}")


def settings():
    for setting in Config.settings():
        yield from (f"setting {name}" for name in (*setting.keys, *setting.variables))


def workflow_keys():
    schema = dag_schema()
    for part, rules in {"Dag": schema, **schema["$defs"]}.items():
        yield from (f"key {part} {key}" for key in rules.get("properties", ()) if key.islower())
    for name, action in ACTIONS.items():
        yield f"action {name}"
        yield from (
            f"action {name} {field.alias or key}" for key, field in action.options.model_fields.items()
        )


def routes(site):
    described = httpx.get(f"{site.web('server').url}/api/v1/openapi.json", trust_env=False, timeout=60).json()
    for path, methods in described["paths"].items():
        for method, operation in methods.items():
            yield f"route {method} {path}"
            yield from (
                f"route {method} {path} {each['name']}"
                for each in operation.get("parameters", ())
                if each["in"] == "query"
            )
    for name, schema in described["components"]["schemas"].items():
        yield from (f"json {name} {key}" for key in schema.get("properties", ()))


def protocol():
    for name, message in pb.DESCRIPTOR.message_types_by_name.items():
        yield from (f"field {name}.{each.name} = {each.number}, type {each.type}" for each in message.fields)
    for enum in (*pb.DESCRIPTOR.enum_types_by_name.values(), pb.Value.Kind.DESCRIPTOR):
        yield from (f"enum {enum.name}.{each.name} = {each.number}" for each in enum.values)
    for method in pb.DESCRIPTOR.services_by_name["Coordinator"].methods:
        yield f"rpc {method.full_name} {method.input_type.name} {method.output_type.name}"


def offered(site):
    return {
        *flags(get_command(build_app()), "dagu"),
        *settings(),
        *workflow_keys(),
        *routes(site),
        *protocol(),
    }


def test_nothing_that_was_offered_has_gone_and_all_that_is_offered_is_recorded(site):
    recorded, present = set(RECORD.read_text().splitlines()), offered(site)
    assert not recorded - present, "programs that use these would break"
    assert not present - recorded, "add these lines to offered.txt:\n" + "\n".join(sorted(present - recorded))
