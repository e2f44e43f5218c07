"""From a container as a DAG describes it to the request that creates it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dagu_common.workflow.limits import Limits
from dagu_common.workflow.targets import PORT, Container, RegistryAuth

SHELL = "/bin/sh"
_IDLE = "while sleep 86400; do :; done"


@dataclass(frozen=True)
class Plan:
    """Every reference in it is expanded, and the sources of its volumes are absolute paths or names."""

    container: Container
    name: str
    labels: Mapping[str, str] = field(default_factory=dict)
    auths: Mapping[str, RegistryAuth] = field(default_factory=dict)
    limits: Limits | None = None
    shared: Sequence[str] = ()  # Paths of the worker's, to be seen inside under the same names.
    needs_shared: bool = False  # Otherwise it can do without them, on a daemon that cannot see them.
    raw: Mapping[str, Any] = field(default_factory=dict)  # In the API's own terms, to be merged in last.


def creation(plan: Plan, process: Mapping[str, Any], shared: Sequence[str]) -> dict[str, Any]:
    """`process` says what it runs."""
    container, limits = plan.container, plan.limits
    exposed = _ports(container.ports)
    host = {
        "Init": True,  # Or a shell, as process 1, would ignore the stop signal and reap nothing.
        "Binds": list(container.volumes),
        "Mounts": [{"Type": "bind", "Source": path, "Target": path} for path in shared],
        "PortBindings": {port: bindings for port, bindings in exposed.items() if bindings},
        "NetworkMode": container.network,
        "RestartPolicy": container.restart_policy != "no" and {"Name": container.restart_policy},
        "NanoCpus": limits and limits.cpu * 1_000_000,
        "Memory": limits and limits.memory,
        "MemorySwap": limits and limits.memory,
    }
    request = {
        "Image": container.image,
        "User": container.user,
        "WorkingDir": container.working_dir,
        "Env": [f"{name}={value}" for name, value in container.env],
        "ExposedPorts": {port: {} for port in exposed},
        "HostConfig": {key: value for key, value in host.items() if value},
    }
    return merged({key: value for key, value in request.items() if value} | dict(process), plan.raw)


def long_running(container: Container) -> dict[str, Any]:
    """The process of a container that commands are run in."""
    if container.startup == "keepalive":
        return {"Entrypoint": [SHELL], "Cmd": ["-c", _IDLE]}
    return {"Cmd": list(container.command)} if container.startup == "command" else {}


def merged(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """The daemon reads keys in any case, so `binds` is `Binds`."""
    result, names = dict(ours), {key.lower(): key for key in ours}
    for key, value in theirs.items():
        before = result.get(name := names.get(key.lower(), key))
        if isinstance(before, dict) and isinstance(value, dict):
            value = merged(before, value)
        elif name in ("Binds", "Mounts", "Env") and isinstance(before, list) and isinstance(value, list):
            value = before + value
        result[name] = value
    return result


def _ports(texts: Sequence[str]) -> dict[str, list[dict[str, str]]]:
    ports: dict[str, list[dict[str, str]]] = {}
    for port in filter(None, map(PORT.fullmatch, texts)):
        bindings = ports.setdefault(f"{port['inner']}/{port['protocol'] or 'tcp'}", [])
        if port["outer"] is not None:
            bindings.append({"HostIp": (port["address"] or "").strip("[]"), "HostPort": port["outer"]})
    return ports
