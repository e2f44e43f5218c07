"""Every check, in order. One that fails stops no other."""

import threading
from collections.abc import Callable
from typing import NamedTuple

from dagu_common.errors import DaguError, explain
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.operations.doctor import certificates, machine, services, workflows
from dagu_coordinator.operations.doctor.findings import Findings, Problem, Subject, UncheckedError
from dagu_coordinator.service.installation import Installation

MAX_PROBLEMS = 50  # Of one check.
_CHECKS: dict[str, Callable[[Subject], Findings]] = {
    "settings": machine.settings,
    "store": machine.store,
    "folders": machine.folders,
    "blobs": machine.blobs,
    "clock": machine.clocks,
    "certificates": certificates.check,
    "scheduler": services.scheduler,
    "files": workflows.files,
    "workers": services.selectors,
    "extras": services.missing_extras,
    "pools": workflows.pools,
    "calendars": workflows.calendars,
    "channels": workflows.channels,
}
_one_at_a_time = threading.Lock()


class Check(NamedTuple):
    name: str
    summary: str
    problems: list[Problem]
    was_made: bool = True

    @property
    def is_well(self) -> bool:
        return not self.problems


def examine(installation: Installation) -> list[Check]:
    with _one_at_a_time:
        store, problem = machine.open_untouched(installation)
        config = installation.config
        # The installation's own catalog would open the store, and so upgrade it.
        catalog = installation.catalog if store else Catalog(config, installation.loader, lambda: None)
        subject = Subject(config, catalog, store, problem)
        return [_make(name, check(subject)) for name, check in _CHECKS.items()]


def record_of(checks: list[Check]) -> dict[str, object]:
    """As the CLI and the API give it."""
    listed = [
        {
            "name": each.name,
            "status": "failed" if each.problems else "ok" if each.was_made else "skipped",
            "summary": each.summary,
            "problems": [problem._asdict() for problem in each.problems],
        }
        for each in checks
    ]
    return {"ok": all(each.is_well for each in checks), "checks": listed}


def _make(name: str, findings: Findings) -> Check:
    found: dict[Problem, None] = {}
    summary = ""
    try:
        while True:
            found[next(findings)] = None
    except StopIteration as end:
        summary = end.value
    except UncheckedError:
        return Check(name, "not checked, since the store cannot be used", list(found), was_made=False)
    except (DaguError, OSError) as error:
        reason = explain(error) if isinstance(error, OSError) else str(error)
        found[Problem(f"the check could not be finished: {reason}", "mend that, and check again")] = None
    problems = list(found)
    if (more := len(problems) - MAX_PROBLEMS) > 0:
        problems[MAX_PROBLEMS:] = [Problem(f"and {more:,} more", "mend those above, and check again")]
    return Check(name, summary, problems)
