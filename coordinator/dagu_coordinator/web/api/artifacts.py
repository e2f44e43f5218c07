"""Routes that list, preview and download a run's artifacts."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query

from dagu_coordinator.operations import artifacts
from dagu_coordinator.operations.history import Details
from dagu_coordinator.web.api import responses
from dagu_coordinator.web.api.dependencies import CHILD_PATH, RUN_PATH, Reading, find_child, find_run
from dagu_coordinator.web.api.downloads import Download, Range

router = APIRouter(tags=["artifacts"])

_Path = Annotated[str, Query(description="Relative to the run's artifacts.")]
# A page could be made to load a script or a style from us, so no other type is sent as what it is.
_HARMLESS = {
    *artifacts.IMAGES,
    "text/plain",
    "text/csv",
    "text/markdown",
    "application/json",
    "application/pdf",
}


def _add_routes(start: str, kind: str, run: Any) -> None:
    @router.get(start + "/artifacts", name=f"list_{kind}_artifacts")
    def tree(installation: Reading, recursive: bool = False, found: Details = run) -> responses.ArtifactTree:
        """The top of the run's artifacts or, with `recursive`, all of them."""
        return {"items": _nodes(artifacts.entries(installation, found), recursive)}

    @router.get(start + "/artifacts/preview", name=f"preview_{kind}_artifact")
    def preview(installation: Reading, path: _Path, found: Details = run) -> responses.ArtifactPreview:
        """What kind of file it is, with the text of one that has 2 MiB at most."""
        seen = artifacts.preview(installation, found, path)
        view: responses.ArtifactPreview = {
            "name": seen.entry.name,
            "path": seen.entry.path,
            "kind": seen.kind,
            "mimeType": seen.mime_type,
            "size": seen.entry.size,
            "tooLarge": seen.too_large,
            "truncated": seen.truncated,
        }
        if seen.content is not None:
            view["content"] = seen.content
        return view

    @router.get(start + "/artifacts/download", name=f"download_{kind}_artifact", response_class=Download)
    def download(installation: Reading, path: _Path, wanted: Range, found: Details = run) -> Download:
        """Exactly the file's bytes."""
        entry, source = artifacts.open_file(installation, found, path)
        media_type = entry.mime_type if entry.mime_type in _HARMLESS else None
        return Download(source, entry.name, wanted, media_type, found.status.artifacts)


_add_routes(RUN_PATH, "run", Depends(find_run))
_add_routes(CHILD_PATH, "child", Depends(find_child))


def _nodes(entries: list[artifacts.Entry], recursive: bool) -> list[responses.ArtifactNode]:
    """In each folder, its subfolders come first."""
    folders: dict[str, list[responses.ArtifactNode]] = {"": []}
    for entry in sorted(entries, key=lambda each: not each.is_directory):
        node: responses.ArtifactNode = {"name": entry.name, "path": entry.path, "type": "directory"}
        if not entry.is_directory:
            node["type"], node["size"] = "file", entry.size
        elif recursive:
            node["children"] = folders[entry.path] = []
        folders.get(entry.path.rpartition("/")[0], []).append(node)
    return folders[""]
