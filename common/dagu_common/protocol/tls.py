"""The `peer.*` TLS files, checked here because gRPC's own errors do not name the cause."""

import base64
import codecs
import re
import ssl
from typing import NamedTuple

from dagu_common.errors import InvalidError, explain

_CERTIFICATE = re.compile(rb"-----BEGIN [A-Z0-9 ]*CERTIFICATE-----([^-]*)")
# As a certificate names them in DER: RSA, P-256 and P-384. With any other, every handshake of gRPC fails.
_KEY_TYPES = tuple(map(bytes.fromhex, ("06092a864886f70d010101", "06082a8648ce3d030107", "06052b81040022")))


class TlsFiles(NamedTuple):
    certificate: bytes | None
    key: bytes | None
    ca: bytes | None


def read_tls_files(certificate: str, key: str, ca: str) -> TlsFiles:
    files = TlsFiles(_read(certificate), _read(key), _read(ca))
    if certificate:
        check_key_pair(certificate, key)
        _check_key_type(certificate, files.certificate or b"")
    if ca:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(ca)
        except OSError:
            raise InvalidError(f"{ca} does not hold a CA certificate in PEM form") from None
    return files


def check_key_pair(certificate: str, key: str) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=b"")
    except ssl.SSLError as error:
        if "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error):
            raise InvalidError(f"the key {key} does not match the certificate {certificate}") from None
        if "TOO_SMALL" in str(error) or "TOO_WEAK" in str(error):
            raise InvalidError(f"{certificate} has a key or a signature that is too weak") from None
        raise InvalidError(
            f"{certificate} and {key} must be a certificate and an unencrypted key in PEM form"
        ) from None
    except OSError as error:
        raise InvalidError(f"cannot read {certificate} or {key}: {explain(error)}") from None


def system_authorities() -> bytes | None:
    """Those that steps trust too. Left to itself, gRPC trusts a list that it was built with."""
    return _read(ssl.get_default_verify_paths().cafile or "")


def _check_key_type(path: str, chain: bytes) -> None:
    first = _CERTIFICATE.search(chain)
    if not first or not any(kind in base64.b64decode(first[1] + b"==") for kind in _KEY_TYPES):
        raise InvalidError(f"gRPC cannot use the key of {path}; make an RSA, P-256 or P-384 one")


def _read(path: str) -> bytes | None:
    if not path:
        return None
    try:
        with open(path, "rb") as file:
            return file.read().replace(codecs.BOM_UTF8, b"")  # OpenSSL passes over one, and gRPC fails.
    except OSError as error:
        raise InvalidError(f"cannot read the TLS file {explain(error)}") from None
