"""One request for a page: what it asks for, and the means to answer it."""

import re
from collections.abc import Collection
from datetime import date, datetime, time, timedelta
from functools import cached_property
from pathlib import Path

from fastapi import Request, Response
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from dagu_common import VERSION, clock
from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_common.workflow.param_text import format_params
from dagu_coordinator.operations import answers, maintenance, scheduling
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.ui import result_cells, wording
from dagu_coordinator.web.ui.dag_index import DagIndex
from dagu_coordinator.web.ui.urls import Urls

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(cell=result_cells.cell, strip=result_cells.strip)
_TEMPLATES.filters.update(
    counted=wording.counted,
    duration=clock.format_duration,
    elapsed=clock.format_elapsed,
    number="{:,}".format,
    params=format_params,
    sentence=wording.sentence,
    short_id=wording.short_id,
    size=wording.size,
    word=wording.word,
)


class PageRequest:
    def __init__(self, request: Request, installation: Installation, index: DagIndex) -> None:
        self.installation, self.index, self._request = installation, index, request
        self.urls = Urls(request.scope.get("root_path", "").rstrip("/"))

    @cached_property
    def times(self) -> wording.Times:
        """In the scheduler's zone, which is the one that slots and a backfill's dates are in."""
        return wording.Times(clock.now(), scheduling.zone_of(self.installation))

    def path(self, name: str) -> str:
        return shorten(self._request.path_params[name], 1024)

    def text(self, name: str) -> str:
        return shorten(self._request.query_params.get(name, ""), 2000)

    def texts(self, name: str) -> list[str]:
        return [shorten(each, 2000) for each in self._request.query_params.getlist(name)[:1000]]

    def choice(self, name: str, choices: Collection[str]) -> str:
        if (value := self.text(name)) and value not in choices:
            raise InvalidError(f'"{name}" must be one of {", ".join(choices)}, not "{shorten(value, 60)}"')
        return value

    def number(self, name: str) -> int | None:
        if (value := self.text(name)) and not re.fullmatch(r"[0-9]{1,15}", value):
            raise InvalidError(f'"{name}" must be a whole number, not "{shorten(value, 60)}"')
        return int(value) if value else None

    def midnight(self, name: str, days_later: int = 0) -> int | None:
        if not (text := self.text(name).strip()):
            return None
        try:
            day = date.fromisoformat(text) + timedelta(days_later)
            return clock.to_instant(datetime.combine(day, time(), self.times.zone))
        except (ValueError, OverflowError):
            raise InvalidError(
                f'"{name}" must be a date such as 2026-03-12, not "{shorten(text, 60)}"'
            ) from None

    def render(self, template: str, status: int = 200, /, **values: object) -> Response:
        pause, asked = maintenance.state(self.installation).pause, answers.count_open(self.installation)
        return self._render(template, status, times=self.times, pause=pause, open_questions=asked, **values)

    def refuse(self, status: int, title: str, message: str) -> Response:
        """It reads nothing from the store, which may be what has failed."""
        return self._render("error.html", status, title=title, message=message, final=status < 500)

    def _render(self, template: str, status: int, /, **values: object) -> Response:
        config = self.installation.config
        html = _TEMPLATES.get_template(template).render(
            urls=self.urls,
            may_run=config.run_dags,
            may_write=config.write_dags,
            version=VERSION,
            relative=lambda text: text.replace(config.dags_dir.rstrip("/") + "/", ""),
            **values,
        )
        # A file's name need not be UTF-8.
        body = html.encode("utf-8", "replace")
        return Response(body, status, {"Cache-Control": "no-store"}, "text/html")
