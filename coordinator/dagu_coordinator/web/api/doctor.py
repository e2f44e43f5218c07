"""The route that checks the installation."""

from typing import Literal, cast

from fastapi import APIRouter
from typing_extensions import TypedDict

from dagu_coordinator.operations.doctor import checks
from dagu_coordinator.web.api.dependencies import Reading

router = APIRouter(tags=["system"])


class DoctorProblem(TypedDict):
    message: str
    remedy: str


class DoctorCheck(TypedDict):
    name: str
    status: Literal["ok", "failed", "skipped"]
    summary: str
    problems: list[DoctorProblem]


class DoctorReport(TypedDict):
    ok: bool
    checks: list[DoctorCheck]


@router.get("/doctor")
def check_installation(installation: Reading) -> DoctorReport:
    """What is wrong as this server sees it, and what to mend. It answers 200 either way."""
    return cast(DoctorReport, checks.record_of(checks.examine(installation)))
