"""The artifacts on a run's page: a list, and a preview of one. Nothing in a file becomes markup of ours."""

import csv
import io
import posixpath
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple
from urllib.parse import unquote

from markdown_it import MarkdownIt
from markdown_it.token import Token
from markupsafe import Markup

from dagu_common.errors import DaguError
from dagu_coordinator.operations import artifacts
from dagu_coordinator.operations.history import Details
from dagu_coordinator.web.ui.page_request import PageRequest
from dagu_coordinator.web.ui.urls import Urls

PAGE = 100  # Files.
PREVIEW_BYTES = 128 << 10
MAX_ROWS, MAX_COLUMNS = 200, 50

_MARKDOWN = MarkdownIt("js-default")  # It escapes HTML, and makes no link of a `javascript:` address.
_SEPARATORS = {"text/csv": ",;", "text/tab-separated-values": "\t"}


class Links(NamedTuple):
    urls: Urls
    dag: str
    run_id: str
    attempt: int

    def download(self, path: str) -> str:
        return self.urls.api(
            "dag-runs", self.dag, self.run_id, "artifacts", "download", attempt=self.attempt, path=path
        )

    def preview(self, path: str) -> str:
        return self.urls.run(self.dag, self.run_id, attempt=self.attempt, artifact=path) + "#artifacts"


class View(NamedTuple):
    links: Links
    files: list[artifacts.Entry] = []
    first: int = 0  # The position of the first of those, among all.
    total: int = 0
    size: int = 0
    preview: artifacts.Preview | None = None
    markup: Markup | None = None
    table: list[list[str]] = []
    is_cut: bool = False
    fault: str = ""

    @property
    def pages(self) -> dict[str, int]:
        """Where the pages before and after begin, counting from 1."""
        starts = {"Previous": self.first - PAGE, "Next": self.first + PAGE}
        return {word: start + 1 for word, start in starts.items() if 0 <= start < self.total}


def view_of(request: PageRequest, found: Details) -> View | None:
    """The rest of the page is shown even if the blob store cannot be read."""
    if not found.status.artifacts:
        return None
    run, wanted = found.attempt, request.text("artifact")
    view = View(Links(request.urls, run.dag, run.run_id, run.number))
    try:
        files = [each for each in artifacts.entries(request.installation, found) if not each.is_directory]
        position = next((at for at, each in enumerate(files) if each.path == wanted), None)
        if position is None:
            position = max(0, min(request.number("artifacts_from") or 1, len(files)) - 1)
        first, size = position // PAGE * PAGE, sum(each.size for each in files)
        view = view._replace(files=files[first : first + PAGE], first=first, total=len(files), size=size)
        if not files:
            return None
        path = wanted or files[position].path
        return _showing(view, artifacts.preview(request.installation, found, path, PREVIEW_BYTES))
    except DaguError as error:
        return view._replace(fault=str(error))


def _showing(view: View, preview: artifacts.Preview) -> View:
    view, text = view._replace(preview=preview, is_cut=preview.truncated), preview.content or ""
    if preview.kind == "markdown":
        return view._replace(markup=_rendered(text, posixpath.dirname(preview.entry.path), view.links))
    if text and (separators := _SEPARATORS.get(preview.mime_type)):
        separator = max(separators, key=text.partition("\n")[0].count)
        with suppress(csv.Error):  # It is shown as text then.
            rows = list(islice(csv.reader(io.StringIO(text, newline=""), delimiter=separator), MAX_ROWS + 1))
            is_cut = view.is_cut or len(rows) > MAX_ROWS or any(len(row) > MAX_COLUMNS for row in rows)
            whole = rows[:-1] if preview.truncated and len(rows) > 1 else rows
            return view._replace(table=[row[:MAX_COLUMNS] for row in whole[:MAX_ROWS]], is_cut=is_cut)
    return view


@lru_cache(maxsize=8)  # The page is fetched again every few seconds.
def _rendered(text: str, folder: str, links: Links) -> Markup:
    def artifact(address: str) -> str:
        return posixpath.normpath(posixpath.join(folder, unquote(address.partition("#")[0]))).lstrip("/")

    tokens = _MARKDOWN.parse(text)
    for token in tokens:
        if "right" in str(token.attrs.pop("style", "")):  # Our pages allow no inline style.
            token.attrSet("class", "end")
        for inline in token.children or ():
            _relink(inline, artifact, links)
    return Markup(_MARKDOWN.renderer.render(tokens, _MARKDOWN.options, {}))


def _relink(token: Token, artifact: Callable[[str], str], links: Links) -> None:
    """An address is another site's or an artifact's, and never a route of ours."""
    address = str(token.attrs.get("href") or token.attrs.get("src") or "")
    if token.type == "image" and not address.startswith("data:"):
        token.attrSet("src", links.download(artifact(address)))
    elif token.type == "link_open" and re.match(r"(?i)https?://|mailto:", address):
        token.attrSet("rel", "noopener noreferrer")
    elif token.type == "link_open":
        token.attrSet("href", "#artifacts" if address.startswith("#") else links.preview(artifact(address)))
