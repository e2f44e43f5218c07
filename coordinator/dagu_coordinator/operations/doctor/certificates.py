"""The check of the TLS files: that a service could use them, and for how much longer."""

import base64
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from dagu_common import clock
from dagu_common.clock import DAY, rfc3339
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.protocol.tls import check_key_pair, read_tls_files
from dagu_coordinator.operations.doctor.findings import Findings, Problem, Subject

NOTICE = 14 * DAY
_CERTIFICATE = re.compile(rb"-----BEGIN [A-Z0-9 ]*CERTIFICATE-----([^-]*)")
_VERSION, _UTC_TIME = 0xA0, 0x17  # Tags of DER.


class _Validity(NamedTuple):
    end: int
    start: int


def check(subject: Subject) -> Findings:
    config, now, ends = subject.config, clock.now(), []
    for usable, keys in ((_check_peer, "peer.*"), (_check_web, "tls.*")):
        try:
            usable(config)
        except InvalidError as error:
            yield Problem(str(error), f"correct the {keys} settings, or their files")
    for setting in (Config.peer_cert_file, Config.peer_ca_file, Config.tls_cert_file):
        if not (found := _validities(path := setting.value_in(config))):
            continue
        # A chain lasts as long as its shortest link. A bundle of authorities may keep one that has expired.
        end, start = max(found) if setting is Config.peer_ca_file else (min(found).end, found[0].start)
        ends.append(end)
        if end < now + NOTICE:
            message = f"{path} {'expired' if end < now else 'expires'} at {rfc3339(end)}"
            yield Problem(message, f"renew {setting.key}, and restart the services that use it")
        elif start > now:
            yield Problem(f"{path} is not valid until {rfc3339(start)}", "check this clock, and the issuer's")
    return f"valid until {rfc3339(min(ends))}" if ends else "none is configured"


def _check_peer(config: Config) -> None:
    if config.peer_tls:
        read_tls_files(*config.peer_files)


def _check_web(config: Config) -> None:
    if bool(config.tls_cert_file) != bool(config.tls_key_file):
        raise InvalidError("tls.cert_file and tls.key_file must be given together")
    if config.tls_cert_file:
        check_key_pair(config.tls_cert_file, config.tls_key_file)


def _validities(path: str) -> list[_Validity]:
    """None of a file that cannot be used, which has been reported."""
    try:
        texts = _CERTIFICATE.findall(Path(path).read_bytes()) if path else []
        return [_validity(base64.b64decode(each)) for each in texts]
    except (OSError, ValueError, IndexError):
        return []


def _validity(der: bytes) -> _Validity:
    """The standard library reads a certificate only in a handshake. RFC 5280, 4.1 has the layout."""
    [(_, certificate), *_] = _elements(der)
    [(_, signed), *_] = _elements(certificate)
    fields = [content for tag, content in _elements(signed) if tag != _VERSION]
    start, end = (_instant(*each) for each in _elements(fields[3]))
    return _Validity(end, start)


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    while der:
        tag, length, start = der[0], der[1], 2
        if length & 0x80:
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        yield tag, der[start : start + length]
        der = der[start + length :]


def _instant(tag: int, text: bytes) -> int:
    century = ("20" if text < b"50" else "19") if tag == _UTC_TIME else ""
    return clock.to_instant(datetime.strptime(century + text.decode(), "%Y%m%d%H%M%SZ").replace(tzinfo=UTC))
