"""Getting an image, as its pull policy says, with the credentials for its registry."""

import base64
import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aiodocker import Docker, DockerError

from dagu_common.text import shorten
from dagu_common.workflow.targets import RegistryAuth
from dagu_worker.errors import StartError
from dagu_worker.runtimes.containers.daemon import explained

_HUB = "docker.io"
# It goes into the path of a request.
_REFERENCE = re.compile(r"(?!.*\.\.)[A-Za-z0-9\[][\w.:/@\[\]-]{0,500}", re.ASCII)
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}


async def obtain(
    docker: Docker,
    image: str,
    policy: str,
    platform: str,
    auths: Mapping[str, RegistryAuth],
    warn: Callable[[str], None],
) -> dict[str, Any]:
    """What the image says of how it runs, such as its `Entrypoint`."""
    if not _REFERENCE.fullmatch(image):
        raise StartError(f'"{shorten(image, 200)}" is not the name of an image')
    local = await _local(docker, image, platform)
    if policy == "never" and local is None:
        raise StartError(f'the image {image} is not here, and its pull policy is "never"')
    if local is not None and policy in ("never", "missing"):
        return local
    try:
        await _pull(docker, image, platform, auths)
    except StartError as error:
        if policy != "fallback" or local is None:
            raise
        warn(f"the local copy of an image was used: {error}")
    if (pulled := await _local(docker, image, platform)) is None:
        raise StartError(f"the registry has no {image}{platform and f' for {platform}'}")
    return pulled


async def _local(docker: Docker, image: str, platform: str) -> dict[str, Any] | None:
    with explained(f"inspect the image {image}"):
        try:
            found = await docker.images.inspect(image)
        except DockerError as error:
            if error.status == 404:
                return None
            raise
    wanted = [_ARCHITECTURES.get(part, part) for part in platform.split("/")[:2]] if platform else []
    fits = set(wanted) <= {found.get("Os"), found.get("Architecture")}
    return found.get("Config") or {} if fits else None


async def _pull(docker: Docker, image: str, platform: str, auths: Mapping[str, RegistryAuth]) -> None:
    auth = credentials(registry_of(image), auths)
    full = in_full(image) if auth else image  # The library takes any first part for the registry.
    with explained(f"pull {image}"):
        async for progress in docker.images.pull(full, auth=auth, platform=platform or None, stream=True):
            if "error" in progress:
                raise DockerError(500, progress["error"])


def in_full(image: str) -> str:
    """Starting with its registry."""
    first, slash, _ = image.partition("/")
    return image if slash and (first == "localhost" or "." in first or ":" in first) else f"{_HUB}/{image}"


def registry_of(image: str) -> str:
    return _registry(in_full(image))


def credentials(registry: str, auths: Mapping[str, RegistryAuth]) -> dict[str, str] | None:
    """From the DAG, then DOCKER_AUTH_CONFIG, then what `docker login` has written."""
    own = {name: auth.model_dump() for name, auth in auths.items() if name}
    sources = (
        own | _auths_in(auths[""].auth if "" in auths else "", '"registry_auths"'),
        _auths_in(os.environ.get("DOCKER_AUTH_CONFIG", ""), "DOCKER_AUTH_CONFIG"),
        _logins(),
    )
    found = (
        auth for source in sources for name, auth in source.items() if auth and _registry(name) == registry
    )
    return next((_decoded(auth, registry) for auth in found), None)


def _decoded(auth: Any, registry: str) -> dict[str, str]:
    try:
        if token := auth.get("identitytoken"):
            return {"identitytoken": token}
        if (text := auth.get("auth") or "").lstrip().startswith("{"):
            return _decoded(json.loads(text), registry)
        if not text:
            return {"username": auth["username"], "password": auth["password"]}
        username, password = base64.b64decode(text).decode().split(":", 1)
    except (ValueError, KeyError, AttributeError):
        rule = '"username" and "password", or "auth" with both in base64'
        raise StartError(f"the credentials for {registry} need {rule}") from None
    return {"username": username, "password": password}


def _auths_in(text: str, source: str) -> dict[str, Any]:
    try:
        document = json.loads(text or "{}")
        return dict(document.get("auths", document))
    except (ValueError, AttributeError, TypeError):
        raise StartError(f"{source} is not in the form of Docker's config.json") from None


def _logins() -> dict[str, Any]:
    path = os.path.join(os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker"), "config.json")
    with suppress(OSError, UnicodeError, StartError), open(path, encoding="utf-8") as file:
        return _auths_in(file.read(1 << 20), path)
    return {}


def _registry(name: str) -> str:
    host = name.split("://")[-1].partition("/")[0].lower()
    return _HUB if host in ("index.docker.io", "registry-1.docker.io") else host
