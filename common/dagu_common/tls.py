"""The `peer.*` TLS files, checked here because gRPC's own errors do not name the cause."""

import ssl
from typing import NamedTuple

from dagu_common.config import Config
from dagu_common.errors import InvalidError, explain


class TlsFiles(NamedTuple):
    certificate: bytes | None
    key: bytes | None
    ca: bytes | None


def read_tls_files(config: Config) -> TlsFiles:
    files = TlsFiles(
        *(_read(path) for path in (config.peer_cert_file, config.peer_key_file, config.peer_ca_file))
    )
    if config.peer_cert_file:
        check_key_pair(config.peer_cert_file, config.peer_key_file)
    if config.peer_ca_file:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(config.peer_ca_file)
        except OSError:
            raise InvalidError(f"{config.peer_ca_file} does not hold a CA certificate in PEM form") from None
    return files


def check_key_pair(certificate: str, key: str) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=b"")
    except ssl.SSLError as error:
        if "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error):
            raise InvalidError(f"the key {key} does not match the certificate {certificate}") from None
        raise InvalidError(
            f"{certificate} and {key} must be a certificate and an unencrypted key in PEM form"
        ) from None
    except OSError as error:
        raise InvalidError(f"cannot read {certificate} or {key}: {explain(error)}") from None


def _read(path: str) -> bytes | None:
    if not path:
        return None
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise InvalidError(f"cannot read the TLS file {explain(error)}") from None
