"""The variables that Kubernetes and Docker's links set for each service, under the service's name.

A service called `dagu` or `dagu-coordinator` thereby sets variables that look like ours, and some that are.
"""

import re
from collections.abc import Mapping

_ENDPOINT = re.compile(r"(tcp|udp|sctp)://([0-9.]+|\[[0-9a-f:.]+\]|[0-9a-f:.]*:[0-9a-f.]*):[0-9]+", re.I)
_DETAIL = re.compile(r".+_(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_[0-9]+_(TCP|UDP|SCTP)(_.+)?)")
_LINK_NAME = re.compile(r"/[\w.-]+/[\w.-]+")  # /container/alias


def is_service_address(name: str, value: str) -> bool:
    """The one form that can have the name of a setting, so that only its value tells it apart."""
    return name.endswith("_PORT") and bool(_ENDPOINT.fullmatch(value))


def is_service_variable(name: str, environ: Mapping[str, str]) -> bool:
    return (
        is_service_address(name, environ[name])
        or bool(_DETAIL.fullmatch(name))
        or _describes_linked_container(name, environ)
    )


def _describes_linked_container(name: str, environ: Mapping[str, str]) -> bool:
    """Docker adds ALIAS_NAME, and ALIAS_ENV_X for each variable X of the other container."""
    aliases = (name[: found.start()] for found in re.finditer(r"_NAME$|_ENV(?=_)", name))
    return any(_LINK_NAME.fullmatch(environ.get(f"{alias}_NAME", "")) for alias in aliases)
