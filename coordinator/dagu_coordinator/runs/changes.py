"""What differs between two versions of a DAG and of its files."""

import hashlib
import re
from collections.abc import Collection, Iterator, Mapping

from dagu_common.files.paths import path_matches
from dagu_common.files.trees import DIRECTORY, FILE
from dagu_common.workflow.approvals import from_here_on
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.fields import Node
from dagu_common.workflow.step import Step
from dagu_coordinator.store.blobs.blob_store import BlobStore
from dagu_coordinator.store.statuses import COMPUTED

_NEVER_EXPANDED = ("name", "id", "description", "depends", "action", "variable", "outputs", "router_")


def changed_files(blobs: BlobStore, before: str, after: str) -> dict[str, str]:
    """Each path that was added, removed or changed between two trees, either of which may be none."""
    old, new = (_fingerprints(blobs, tree) if before != after else {} for tree in (before, after))
    return {
        path: "added" if path not in old else "removed" if path not in new else "changed"
        for path in sorted(old.keys() | new.keys())
        if old.get(path) != new.get(path)
    }


def to_repeat(
    before: Dag, after: Dag, files: Collection[str], had: Mapping[str, str], has: Mapping[str, str]
) -> list[str]:
    """The steps to run again and the parameters to compute again, given the run's old and new parameters."""
    old = {each.name: each.eval for each in before.params.declared} if before.params else {}
    params, computed = _changed_keys(had, has), list[str]()
    for each in after.params.declared if after.params else ():
        if not each.eval or each.name in has:
            continue
        if each.eval != old.get(each.name) or _mentions(each.eval, [*params, *computed]):
            computed.append(each.name)
    steps = steps_to_repeat(before, after, files, [*params, *computed])
    return [*steps, *(COMPUTED + name for name in computed)]


def steps_to_repeat(
    before: Dag, after: Dag, files: Collection[str], params: Collection[str] = ()
) -> list[str]:
    """Those that have changed, and all that depend on them.

    A step has changed if its own keys have, or a file among its own dependencies, or if it names a variable,
    a constant, a parameter or a file that has. What a script reads for itself cannot be told.
    """
    old = {step.name: step for step in before.steps}
    names = [
        *_changed_keys(dict(before.env), dict(after.env)),
        *_changed_keys(before.consts, after.consts),
        *files,
        *params,
    ]
    for name, text in after.env:  # Each may be made of those before it.
        if _mentions(text, names):
            names.append(name)

    def has_changed(step: Step) -> bool:
        if step != old.get(step.name):
            return True
        shipped = (f"{each.rstrip('/')}{below}" for each in step.dependencies for below in ("", "/**"))
        is_shipped = any(path_matches(path, each) for each in shipped for path in files)
        return is_shipped or _mentions(" ".join(_texts(step)), names)

    repeated: set[str] = set()
    for step in after.steps:
        if step.name not in repeated and has_changed(step):
            repeated |= from_here_on(after.steps, step.name)
    return [step.name for step in after.steps if step.name in repeated]


def _mentions(text: str, names: Collection[str]) -> bool:
    return any(name in text and re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", text) for name in names)


def _texts(node: object) -> Iterator[str]:
    """What its author wrote in it, without the names of our own keys."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, Node):
        skipped = _NEVER_EXPANDED if isinstance(node, Step) else ()
        yield from _texts([value for key, value in node if key not in skipped])
    elif isinstance(node, Mapping):
        yield from _texts(list(node.values()))
    elif isinstance(node, list | tuple):
        for each in node:
            yield from _texts(each)


def _changed_keys(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def _fingerprints(blobs: BlobStore, digest: str) -> dict[str, tuple[int, bytes]]:
    """A tree has no digest for each file, so its bytes are read through once."""
    if not digest:
        return {}
    tree, found = blobs.tree(digest), {}
    paths = [path for path, entry in tree.entries.items() if entry.kind != DIRECTORY]
    pieces = tree.contents(path for path in paths if tree.entries[path].kind == FILE)
    for path, entry in ((each, tree.entries[each]) for each in paths):
        content, left = hashlib.sha256(entry.target), entry.size if entry.kind == FILE else 0
        while left > 0:
            content.update(piece := next(pieces))
            left -= len(piece)
        found[path] = entry.mode, content.digest()
    return found
