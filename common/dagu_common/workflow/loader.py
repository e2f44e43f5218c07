"""From a definition's text to a Dag, or to a list of located errors."""

import threading
from collections import deque
from typing import Any
from weakref import WeakValueDictionary

from dagu_common import yamltree
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.custom_actions import customs_of
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.definition import stem
from dagu_common.workflow.fields import env_pairs, listed, own_keys, read
from dagu_common.workflow.generation import is_current, unordering_run
from dagu_common.workflow.needs import with_needs
from dagu_common.workflow.order import Implied
from dagu_common.workflow.otel import merged_resource
from dagu_common.workflow.problems import Problems
from dagu_common.workflow.step import Actions, Defaults
from dagu_common.workflow.steps_reader import SHARED_KEYS, Context, StepsReader
from dagu_common.workflow.strict import check_current
from dagu_common.workflow.translate import DAG_RENAMES, HANDLER_RENAMES, Callees, functions_of
from dagu_common.yamltree import Map, Mark, map_at, mark_of, size_of

BASE_FILE = "base.yaml"
_RECENT_BYTES = 512 << 10  # Of source text. The models are some twenty times that.
_UNORDERED = (
    'this "run" is a shell command, so the steps start all at once and not in turn; '
    'write "call" if it names a DAG, or set "type" to chain or graph'
)
_NOT_INHERITED = ("name", "steps")
_APPENDED = ("env",)
_MERGED = {
    "handler_on": HANDLER_RENAMES,
    "defaults": Defaults.renames,
    "smtp": {},
    "ssh": {},
    "expect": {},
    "s3": {},
    "redis": {},
    "otel": {},
    "error_mail": {},
    "info_mail": {},
}
_ALTERNATIVES = ({"hist_retention_days", "hist_retention_runs"}, {"container", "ssh"})


class Documents(dict[str, Dag]):
    """Every DAG in a file: the first under "", and the later ones under their names."""

    # Its JSON Schemas, each with its field. They may name files, so they are checked apart from the rest.
    schemas: dict[Mark, tuple[str, Any]]
    warnings: list[str]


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
    written = _documents(definition.source, definition.path, problems)
    documents = [own_keys(node, problems, DAG_RENAMES) for node in written]
    base = _base(definition.base, problems)
    if not documents and not problems.found:
        problems.add(None, 'the file is empty; it needs a document with "steps"')
    callable = {*definition.callable, *(str(later["name"]) for later in documents[1:] if "name" in later)}
    classic = not any(is_current(_every_step(document), callable) for document in documents)
    if not classic:
        for node in written:
            check_current(node, problems)
            if "type" not in base and (run := unordering_run(node)):
                problems.warn(run, _UNORDERED)
    reader = StepsReader(actions, classic, problems)
    dags: dict[str, Any] = {}
    for index, document in enumerate(documents):
        with problems.within(document, ""):
            name = document.get("name")
            if index and not name:
                problems.add(document, 'a document after the first needs a "name"')
            elif index and (str(name) in dags or name == documents[0].get("name")):
                problems.add(name, f'duplicate DAG name "{name}"; the names of documents must be unique')
            if index and "schedule" in document:
                problems.warn(document["schedule"], '"schedule" has no effect after the first document')
            if index:
                problems.count_growth(document, *size_of(base), "base.yaml copied into each document")
            merged = _inherit(base, document, definition.child, problems)
            if not index:
                merged["name"] = definition.name or name or stem(definition.path)
            callees = Callees(
                callable if classic else (), functions_of(merged.pop("functions", ()), problems)
            )
            context = Context(callees=callees, customs=customs_of([base, document], actions, problems))
            dags[str(name) if index else ""] = _build(merged, classic, reader, context, problems)
    problems.check()
    loaded = Documents(with_needs(dags, definition.source + definition.base, actions))
    loaded.schemas, loaded.warnings = reader.schemas, problems.warnings
    return loaded


def _base(source: str, problems: Problems) -> dict[str, Any]:
    bases = [own_keys(node, problems, DAG_RENAMES) for node in _documents(source, BASE_FILE, problems)]
    for extra in bases[1:]:
        problems.add(extra, "there must be only one document here")
    for key in [key for base in bases for key in base if key in _NOT_INHERITED]:
        problems.warn(key, f'"{key}" has no effect here, since no DAG inherits it')
    return bases[0] if bases else {}


def _documents(source: str, file: str, problems: Problems) -> list[Map]:
    nodes = yamltree.parse(source, file) if source else []
    while nodes and nodes[-1] is None:
        nodes.pop()
    for number, node in enumerate(nodes, 1):
        if not isinstance(node, dict):
            fault = "is empty" if node is None else "must be a map of keys"
            problems.add(map_at(mark_of(node, Mark(file, 1, 1))), f"document {number} {fault}")
    return [_without_extensions(node) for node in nodes if isinstance(node, Map)]


def _without_extensions(node: Map) -> Map:
    """As in Compose files, `x-` keys are a place for anchors."""
    return map_at(node.mark, ((key, value) for key, value in node.items() if not key.startswith("x-")))


def _every_step(document: Map) -> list[Any]:
    nodes = (document.get("steps"), document.get("handler_on"))
    return [list(node.values()) if isinstance(node, dict) else node for node in nodes]


def _inherit(base: dict[str, Any], document: Map, child: bool, problems: Problems) -> Map:
    """The document over base.yaml. A key replaces the base's, apart from the few that combine."""
    dropped = set(_NOT_INHERITED)
    if child:
        dropped.add("handler_on")
    for alternatives in _ALTERNATIVES:
        if document.keys() & alternatives:
            dropped |= alternatives - document.keys()
    merged = map_at(document.mark, document.items())
    for key, inherited in base.items():
        if key in dropped:
            continue
        own = merged.setdefault(key, inherited)
        if key in _APPENDED and own is not inherited:
            merged[key] = [*listed(inherited), *listed(own)]
        elif key in _MERGED and isinstance(inherited, dict) and isinstance(own, dict):
            combined = own_keys(inherited, problems, _MERGED[key]) | own_keys(own, problems, _MERGED[key])
            if key == "otel":
                combined |= merged_resource(inherited, own)
            merged[key] = map_at(mark_of(own), combined.items())
    return merged


def _build(node: Map, classic: bool, reader: StepsReader, context: Context, problems: Problems) -> Dag | None:
    if node.get("type") in ("agent", "controller", "build"):
        problems.unsupported(node.pop("type"), "agent and build workflows")
    implied: Implied = "previous" if classic and "type" not in node else "nothing"
    if node.get("type") == "chain":
        implied = "chain"
    shared = {key: node[key] for key in SHARED_KEYS.values() if isinstance(node.get(key), dict)}
    reader.begin(context._replace(defaults=_defaults(node, problems), implied=implied, shared=shared))
    node["steps"] = reader.steps(node.get("steps"))
    if "handler_on" in node:
        node["handler_on"] = reader.handlers(node["handler_on"])
    dag = read(Dag, node, problems)
    if dag is None:
        return None
    if dag.env:
        own = {str(name) for name, _ in env_pairs(node["env"]) if mark_of(name).file != BASE_FILE}
        dag = dag.model_copy(update={"own_env_": frozenset(own)})
    if dag.shell[:1] == ("direct",) and any(step.run for step in dag.every_step()):
        problems.add(node["shell"], 'the shell "direct" cannot run shell text; use "action: exec"')
    if dag.params and dag.params.json_schema is not None:
        reader.schemas[mark_of(node["params"])] = '"params"', dag.params.json_schema
    if dag.consts:
        problems.count_growth(node["consts"], 0, sum(map(len, dag.consts.values())), '"consts" expanded')
        written = tuple((str(name), str(text)) for item in node["consts"] for name, text in item.items())
        dag = dag.model_copy(update={"written_consts_": written})
    if classic:
        params = dag.params and dag.params.with_classic_defaults()
        dag = dag.model_copy(update={"classic_": True, "params": params})
    return dag


def _defaults(node: Map, problems: Problems) -> Map:
    """The `defaults` to copy into steps. A mistake in them is reported once, and not for each step."""
    given = node.pop("defaults", None)
    with problems.within(given, '"defaults"'):
        before = len(problems.found)
        if given is None or not read(Defaults, given, problems) or len(problems.found) > before:
            return map_at(node.mark)
        return own_keys(given, problems, Defaults.renames)
