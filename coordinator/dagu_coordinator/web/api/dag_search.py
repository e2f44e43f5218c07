"""Routes that search the text of DAG files."""

from itertools import islice
from typing import Annotated, NotRequired

from fastapi import APIRouter, Query
from fastapi.routing import APIRoute
from starlette.datastructures import QueryParams
from starlette.routing import Match
from starlette.types import Scope
from typing_extensions import TypedDict

from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dag_search
from dagu_coordinator.web.api import dag_views, responses
from dagu_coordinator.web.api.dependencies import File, Reading, Words, split


class _BesideDags(APIRoute):
    """Without `q`, `/dags/search` is still the DAG of that name."""

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        if self.path == "/dags/search" and "q" not in QueryParams(scope.get("query_string", b"")):
            return Match.NONE, {}
        return super().matches(scope)


router = APIRouter(tags=["dags"], route_class=_BesideDags)
_MOST_FILES, _MOST_LINES, _PREVIEW = 200, 50, 5

Wanted = Annotated[
    str, Query(min_length=1, max_length=1000, pattern="^[^\n]*$", description="In either case.")
]
Cursor = Annotated[str, Query(pattern="^[0-9]{0,9}$")]
Limit = Annotated[int, Query(ge=1, le=_MOST_LINES)]


class SourceMatch(TypedDict):
    line: str
    lineNumber: int
    startLine: int


class SourceMatches(TypedDict):
    matches: list[SourceMatch]
    hasMore: bool
    nextCursor: NotRequired[str]


class FoundDag(TypedDict):
    name: str
    dag: responses.DagSummary
    matches: list[SourceMatch]


class FoundDags(responses.Errors):
    results: list[FoundDag]


class FoundFile(TypedDict):
    fileName: str
    name: str
    matches: list[SourceMatch]
    hasMoreMatches: bool
    nextMatchesCursor: NotRequired[str]


class FoundFiles(TypedDict):
    results: list[FoundFile]
    hasMore: bool
    nextCursor: NotRequired[str]


@router.get("/dags/search")
def search_dags(installation: Reading, q: Wanted) -> FoundDags:
    """The first 200 DAGs whose files hold a text, each with up to 50 lines."""
    files = list(islice(dag_search.files_with(installation, q), _MOST_FILES + 1))
    results: list[FoundDag] = [
        {
            "name": file.name,
            "dag": {"name": file.name} if file.error else dag_views.summary(file.dag),
            "matches": search_file(file, q, "", _MOST_LINES)["matches"],
        }
        for file in files[:_MOST_FILES]
    ]
    cut = [f"more than {_MOST_FILES} files match; /search/dags pages through them"]
    return {"results": results, "errors": cut if len(files) > _MOST_FILES else []}


@router.get("/search/dags")
def search_files(
    installation: Reading, q: Wanted, labels: Words = None, cursor: Cursor = "", limit: Limit = 20
) -> FoundFiles:
    """A page of the files that hold a text, each with its first lines that do."""
    start = int(cursor or 0)
    files = list(islice(dag_search.files_with(installation, q, split(labels)), start, start + limit + 1))
    page: FoundFiles = {"results": [_found(each, q) for each in files[:limit]], "hasMore": len(files) > limit}
    if page["hasMore"]:
        page["nextCursor"] = str(start + limit)
    return page


@router.get("/search/dags/{fileName}/matches")
def search_file(file: File, q: Wanted, cursor: Cursor = "", limit: Limit = _PREVIEW) -> SourceMatches:
    """A page of one file's lines that hold a text."""
    found = list(islice(dag_search.matches(file, q, int(cursor or 0)), limit + 1))
    page: SourceMatches = {
        "matches": [{"line": line, "lineNumber": at, "startLine": at} for at, line in found[:limit]],
        "hasMore": len(found) > limit,
    }
    if page["hasMore"]:
        page["nextCursor"] = str(found[limit - 1].number)
    return page


def _found(file: DagFile, text: str) -> FoundFile:
    first = search_file(file, text)
    found: FoundFile = {
        "fileName": file.file_name,
        "name": file.name,
        "matches": first["matches"],
        "hasMoreMatches": first["hasMore"],
    }
    if first["hasMore"]:
        found["nextMatchesCursor"] = first["nextCursor"]
    return found
