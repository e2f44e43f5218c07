"""Routes for moving in: converting a crontab, and running one command."""

from typing import Annotated

from fastapi import APIRouter
from pydantic import Field
from typing_extensions import TypedDict

from dagu_common.config import Config
from dagu_coordinator.operations import control, one_off
from dagu_coordinator.operations.imports import crontab
from dagu_coordinator.web.api import responses
from dagu_coordinator.web.api.bodies import Body, Name, Text
from dagu_coordinator.web.api.dependencies import Running, Writing, require

router = APIRouter()


class Crontab(Body):
    text: Text
    system: Annotated[bool, Field(description="Its lines name a user.")] = False
    user: Annotated[Name, Field(description="Whom steps run as. Default: the server's user.")] = ""
    timezone: Annotated[Name, Field(description="The zone that cron ran in. Default: the server's.")] = ""
    dry_run: Annotated[bool, Field(description="Only convert it, and write no file.")] = False


class CrontabDag(TypedDict):
    line: int
    name: str
    spec: str
    result: crontab.Outcome


class CrontabRemark(TypedDict):
    line: int  # 0 is the whole table.
    message: str
    leftOut: bool


class CrontabImport(TypedDict):
    dags: list[CrontabDag]
    remarks: list[CrontabRemark]


class Exec(Body):
    command: Annotated[list[Text], Field(min_length=1, description="The program and its arguments.")]
    name: Name = ""
    dag_run_id: Text = ""
    env: Annotated[dict[Name, Text], Field(max_length=1000)] = {}
    dotenv: Annotated[list[Text], Field(max_length=100)] = []
    working_dir: Annotated[Text, Field(pattern="^(/|$)", description="Default: a folder of its own.")] = ""
    shell: Annotated[Text, Field(description="Run it in this shell. One word is shell text.")] = ""
    worker_selector: Annotated[dict[Name, Name], Field(max_length=100)] = {}


class Executed(responses.Started):
    name: str


@router.post("/import/crontab", tags=["dags"])
def import_crontab(installation: Writing, body: Crontab) -> CrontabImport:
    """Write a DAG file for each job of a crontab. Nothing is overwritten."""
    request = crontab.Request(
        body.text.encode(), "text", body.system, body.user, body.timezone, dry_run=body.dry_run
    )
    files, remarks = crontab.import_crontab(installation, request)
    return {
        "dags": [
            {"line": each.number, "name": each.name, "spec": each.spec, "result": each.outcome}
            for each in files
        ],
        "remarks": [{"line": line, "message": text, "leftOut": left_out} for line, text, left_out in remarks],
    }


@router.post("/dag-runs/exec", tags=["runs"])
def exec_command(installation: Running, body: Exec) -> Executed:
    """Start one command as a recorded run. It needs both permissions."""
    require(installation, Config.write_dags)
    wanted = one_off.OneOff(
        words=body.command,
        name=body.name,
        run_id=body.dag_run_id,
        env=body.env,
        dotenv=body.dotenv,
        working_dir=body.working_dir,
        shell=body.shell,
        labels=body.worker_selector,
    )
    run, warnings = one_off.prepare(installation, wanted)
    control.start(installation, run)
    executed: Executed = {"name": run.dag, "dagRunId": run.run_id}
    return responses.warned(executed, warnings)
