"""From a definition's text to a Dag, or to a list of located errors."""

import threading
from collections import deque
from typing import Any
from weakref import WeakValueDictionary

from dagu_common import yamltree
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.definition import stem
from dagu_common.workflow.fields import listed, own_keys, read
from dagu_common.workflow.order import Implied
from dagu_common.workflow.problems import Problems
from dagu_common.workflow.step import Actions, Defaults
from dagu_common.workflow.steps_reader import StepsReader
from dagu_common.workflow.translate import DAG_RENAMES, HANDLER_RENAMES, is_current
from dagu_common.yamltree import Map, map_at, mark_of

BASE_FILE = "base.yaml"
_RECENT_BYTES = 512 << 10  # Of source text. The models are some twenty times that.
_APPENDED = ("env",)
_MERGED = {"handler_on": HANDLER_RENAMES, "smtp": {}, "error_mail": {}, "info_mail": {}, "mail_on": {}}
_RETENTION = {"hist_retention_days", "hist_retention_runs"}


class Documents(dict[str, Dag]):
    """Every DAG in a file: the first under "", and the later ones under their names."""


class Loader:
    """A definition is parsed again only if it is not recent and nobody holds its documents."""

    def __init__(self, actions: Actions) -> None:
        self._actions = actions
        self._loaded: WeakValueDictionary[str, Documents] = WeakValueDictionary()
        self._recent: deque[tuple[Documents, int]] = deque()
        self._recent_bytes = 0
        self._lock = threading.Lock()

    def load(self, definition: pb.Definition) -> Dag:
        return self.documents(definition)[definition.document]

    def documents(self, definition: pb.Definition) -> Documents:
        if (documents := self._loaded.get(definition.hash)) is not None:
            return documents
        documents, size = _load(definition, self._actions), definition.ByteSize()
        with self._lock:
            self._loaded[definition.hash] = documents
            self._recent.append((documents, size))
            self._recent_bytes += size
            while self._recent_bytes > _RECENT_BYTES and len(self._recent) > 8:
                self._recent_bytes -= self._recent.popleft()[1]
        return documents


def _load(definition: pb.Definition, actions: Actions) -> Documents:
    problems = Problems(definition.path)
    documents = _documents(definition.source, definition.path, problems)
    bases = _documents(definition.base, BASE_FILE, problems)
    if not documents and not problems.found:
        problems.add(None, "the file is empty")
    classic = not any(is_current(_every_step(document)) for document in documents)
    dags: dict[str, Any] = {}
    for index, document in enumerate(documents):
        with problems.within(document, ""):
            name = document.get("name")
            if index and not name:
                problems.add(document, 'a document after the first needs a "name"')
            elif index and any(name == other.get("name") for other in documents[:index]):
                problems.add(name, f'two documents are named "{name}"')
            merged = _inherit(
                bases[0] if bases else map_at(document.mark), document, definition.child, problems
            )
            if not index:
                merged["name"] = definition.name or name or stem(definition.path)
            dags[str(name) if index else ""] = _build(merged, classic, actions, problems)
    problems.check()
    return Documents(dags)


def _documents(source: str, file: str, problems: Problems) -> list[Map]:
    nodes = yamltree.parse(source, file) if source else []
    while nodes and nodes[-1] is None:
        nodes.pop()
    for node in nodes:
        if not isinstance(node, dict):
            problems.add(node, 'a document must be a map with "steps"' if node else "a document is empty")
    # As in Compose files, `x-` keys are a place for anchors.
    maps = [
        map_at(node.mark, (item for item in node.items() if item[0][:2] != "x-"))
        for node in nodes
        if isinstance(node, Map)
    ]
    return [own_keys(node, problems, DAG_RENAMES) for node in maps]


def _every_step(document: Map) -> list[Any]:
    nodes = (document.get("steps"), document.get("handler_on"))
    return [list(node.values()) if isinstance(node, dict) else node for node in nodes]


def _inherit(base: Map, document: Map, child: bool, problems: Problems) -> Map:
    """The document over base.yaml. A key replaces the base's, apart from the few that combine."""
    dropped = {
        "name",
        "steps",
        *(["handler_on"] if child else []),
        *(_RETENTION if document.keys() & _RETENTION else []),
    }
    merged = map_at(document.mark, document.items())
    for key, inherited in base.items():
        if key in dropped:
            continue
        own = merged.setdefault(key, inherited)
        if key in _APPENDED and own is not inherited:
            merged[key] = [*listed(inherited), *listed(own)]
        elif key in _MERGED and isinstance(inherited, dict) and isinstance(own, dict):
            parts = [own_keys(part, problems, _MERGED[key]) for part in (inherited, own)]
            merged[key] = map_at(mark_of(own), (parts[0] | parts[1]).items())
    return merged


def _build(node: Map, classic: bool, actions: Actions, problems: Problems) -> Dag | None:
    if node.get("type") in ("agent", "controller", "build"):
        problems.unsupported(node.pop("type"), "agent and build workflows")
    chained = node.get("type", "chain" if classic else "graph") == "chain"
    implied: Implied = "previous" if chained else "nothing"
    reader = StepsReader(actions, _defaults(node, problems), implied, problems)
    node["steps"] = reader.steps(node.get("steps"))
    if "handler_on" in node:
        node["handler_on"] = reader.handlers(node["handler_on"])
    dag = read(Dag, node, problems)
    if dag and dag.shell[:1] == ("direct",) and any(step.run for step in dag.steps):
        problems.add(node["shell"], 'the shell "direct" cannot run shell text; use "action: exec"')
    if dag and classic:
        return dag.model_copy(
            update={"classic_": True, "params": dag.params and dag.params.with_classic_defaults()}
        )
    return dag


def _defaults(node: Map, problems: Problems) -> Map:
    """The `defaults` to copy into steps. A mistake in them is reported once, and not for each step."""
    given = node.pop("defaults", None)
    with problems.within(given, '"defaults"'):
        before = len(problems.found)
        if given is None or not read(Defaults, given, problems) or len(problems.found) > before:
            return map_at(node.mark)
        return own_keys(given, problems, Defaults.renames)
