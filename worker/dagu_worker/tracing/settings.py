"""From a DAG's `otel` key to its collector and resource attributes, once the run has its variables."""

import re
from dataclasses import replace

from dagu_common.clock import SECOND
from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_common.workflow.otel import MAX_VALUE, Otel, parse_endpoint
from dagu_common.workflow.references import Scope
from dagu_worker.tracing.records import Attributes, Collector
from dagu_worker.values.environment import Environment
from dagu_worker.values.masking import Secrets

_DEFAULT_SECONDS = 10
_HEADER_VALUE = re.compile(rf"[ -~]{{0,{MAX_VALUE}}}")


def collector_of(otel: Otel, environment: Environment, secrets: Secrets) -> Collector:
    scope = _scope(environment)
    try:
        scheme, address, path = parse_endpoint(_required(otel.endpoint, scope, "otel.endpoint"))
    except ValueError as error:
        raise InvalidError(f'invalid "otel.endpoint": {error}') from None
    return Collector(
        address=address,
        path=path,
        tls=scheme == "https" if scheme else not otel.insecure,
        verify=not otel.insecure,
        headers=tuple((name.lower(), _header(name, text, scope)) for name, text in otel.headers.items()),
        timeout=otel.timeout / SECOND or _DEFAULT_SECONDS,
        label="*******" if secrets.found_in(scope.expand(otel.endpoint)) else address,
    )


def resource_of(otel: Otel, environment: Environment, secrets: Secrets) -> Attributes:
    scope = _scope(environment)
    return tuple(
        (shorten(name, MAX_VALUE), shorten(secrets.mask(scope.expand(text)), MAX_VALUE))
        for name, text in {"service.name": "dagu", **otel.resource}.items()
    )


def _scope(environment: Environment) -> Scope:
    return replace(environment.seeing_host().scope, quotes_protect=False)


def _required(text: str, scope: Scope, key: str) -> str:
    """Sent as written, a reference without a value would only be refused, and less clearly."""
    for piece in scope.pieces(text):
        if isinstance(piece, str) and (unset := re.search(r"\$\{[\w.]+\}", piece)):
            raise InvalidError(f'{unset[0]} in "{key}" has no value')
    return scope.expand(text).strip()  # A secret read from a file usually ends in a newline.


def _header(name: str, text: str, scope: Scope) -> str:
    key = f"otel.headers.{name}"
    if not _HEADER_VALUE.fullmatch(value := _required(text, scope, key)):
        raise InvalidError(f'"{key}" must be one line of at most {MAX_VALUE:,} ASCII characters')
    return value
