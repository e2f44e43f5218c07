"""From a container as a DAG describes it to the request that creates it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dagu_common.workflow.limits import Limits
from dagu_common.workflow.targets import PORT, Container, RegistryAuth

SHELL = "/bin/sh"
_IDLE = "while sleep 86400; do :; done"
_LEAST_MILLICORES, _LEAST_BYTES = 10, 6 << 20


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
    container, exposed = plan.container, _ports(plan.container.ports)
    taken = {os.path.normpath(volume.split(":")[1]) for volume in container.volumes}
    host = {
        "Init": True,  # Or a shell, as process 1, would ignore the stop signal and reap nothing.
        "Binds": list(container.volumes),
        # Docker refuses two mounts at one path.
        "Mounts": [{"Type": "bind", "Source": path, "Target": path} for path in shared if path not in taken],
        "PortBindings": {port: bindings for port, bindings in exposed.items() if bindings},
        "NetworkMode": container.network,
        "RestartPolicy": container.restart_policy != "no" and {"Name": container.restart_policy},
        **_resources(plan),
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


def acceptable(limits: Limits, cores: int) -> Limits:
    """The nearest that a daemon with so many cores takes. It refuses others, and the run would fail."""
    cpu = limits.cpu and max(_LEAST_MILLICORES, min(limits.cpu, cores * 1000 or limits.cpu))
    return limits.model_copy(
        update={"cpu": cpu, "memory": limits.memory and max(_LEAST_BYTES, limits.memory)}
    )


def _resources(plan: Plan) -> dict[str, int]:
    """A step's own setting replaces all of the run's for that resource, since Docker refuses a mixture."""
    limits, own = plan.limits, {key.lower() for key in plan.raw.get("HostConfig", ())}
    resources = {}
    if limits and not own & {"cpuquota", "cpuperiod"}:
        resources["NanoCpus"] = limits.cpu * 1_000_000
    if limits and "memory" not in own:
        resources |= {"Memory": limits.memory, "MemorySwap": limits.memory}
    return resources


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
