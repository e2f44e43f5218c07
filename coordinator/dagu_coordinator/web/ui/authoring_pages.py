"""The pages on which a person writes: a DAG's file, a crontab to import, or one command."""

from fastapi import Response

from dagu_coordinator.operations import dag_files, dags
from dagu_coordinator.web.ui.page_request import PageRequest


def edit(request: PageRequest) -> Response:
    reference = request.path("reference")
    file = dags.find_listed(request.installation, reference)  # The index may be some seconds old.
    return request.render(
        "editor.html",
        file=file,
        reference=reference,
        text=file.definition.source if file.definition else "",
        revision=dag_files.revision(file),
        # A text that could not be read must not be replaced unseen.
        refusal=_refusal(request, file.path) or ("" if file.definition else file.error),
    )


def new(request: PageRequest) -> Response:
    return request.render("editor.html", file=None, text=dag_files.STARTER, refusal=_refusal(request))


def crontab(request: PageRequest) -> Response:
    return request.render("import_crontab.html", refusal=_refusal(request))


def command(request: PageRequest) -> Response:
    config = request.installation.config
    off = "" if config.write_dags else "write_dags"
    off = off if config.run_dags else "run_dags"
    return request.render("exec.html", refusal=off and _turned_off(off))


def _refusal(request: PageRequest, path: str = "") -> str:
    if not request.installation.config.write_dags:
        return _turned_off("write_dags")
    return dag_files.why_read_only(request.installation, path)


def _turned_off(permission: str) -> str:
    return f"this server has permissions.{permission} turned off"
