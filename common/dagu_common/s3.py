"""A client for buckets that users name, whose keys can be any text. All of it blocks.

It is botocore's. obstore, which keeps our own blobs, takes keys for paths: it cannot name `a//b` or `logs/`,
nor list by part of a name, abort an upload or read a profile.
"""

import base64
import hashlib
import os
import re
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dagu_common.errors import DaguError, InvalidError
from dagu_common.text import shorten

_CONNECT_SECONDS = 10
_SILENT_SECONDS = 60
_TRIES = 3


class S3Error(DaguError):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status  # The HTTP status, if the service answered.


@dataclass(frozen=True)
class Access:
    """What is empty is looked for where AWS's own tools look."""

    endpoint: str = ""
    region: str = ""
    access_key_id: str = ""
    secret_access_key: str = field(default="", repr=False)
    session_token: str = field(default="", repr=False)
    profile: str = ""
    force_path_style: bool = False
    disable_ssl: bool = False


def for_a_header(value: str, key: str, *variables: str) -> str:
    """The value, or else the first variable's, without the line end that comes with a secret file."""
    for name, given in ((key, value), *((each, os.environ.get(each, "")) for each in variables)):
        if given := given.strip():
            if not (given.isascii() and given.isprintable()):
                raise InvalidError(f"{name} must be one line of ASCII text")
            return given
    return ""


def connect(access: Access, variables: Mapping[str, str]) -> Any:
    """`variables` may name other files of profiles than the process's own do."""
    from botocore.config import Config
    from botocore.session import Session

    if bool(access.access_key_id) != bool(access.secret_access_key):
        raise InvalidError("access_key_id and secret_access_key must be given together")
    session = Session(profile=access.profile or None)
    session.register_component("data_loader", _descriptions())
    for name, key in (
        ("AWS_CONFIG_FILE", "config_file"),
        ("AWS_SHARED_CREDENTIALS_FILE", "credentials_file"),
    ):
        if path := variables.get(name):
            session.set_config_variable(key, path)
    session.register("before-sign.s3.DeleteObjects", _add_md5)
    config = Config(
        connect_timeout=_CONNECT_SECONDS,
        read_timeout=_SILENT_SECONDS,
        retries={"mode": "standard", "total_max_attempts": _TRIES},
        s3={"addressing_style": "path" if access.force_path_style else "auto"},
        # Many services other than Amazon's refuse the newer checksums. The signature covers the body.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    with translated("set up the S3 client"):
        return session.create_client(
            "s3",
            region_name=for_a_header(access.region, "region", "AWS_REGION") or None,
            endpoint_url=_endpoint(access),
            use_ssl=not access.disable_ssl,
            aws_access_key_id=for_a_header(access.access_key_id, "access_key_id") or None,
            aws_secret_access_key=access.secret_access_key.strip() or None,
            aws_session_token=for_a_header(access.session_token, "session_token") or None,
            config=config,
        )


@cache
def _descriptions() -> Any:
    """The API's description takes a tenth of a second to read, so sessions share it."""
    from botocore.loaders import create_loader

    loader = create_loader()
    loader.load_service_model("s3", "service-2")
    return loader


def _endpoint(access: Access) -> str | None:
    if not (url := access.endpoint.strip()):
        return None
    if "://" not in url:
        url = f"{'http' if access.disable_ssl else 'https'}://{url}"
    if not re.fullmatch(r"https?://([A-Za-z\d.-]+|\[[\da-fA-F:.]+\])(:\d{1,5})?(/[^\s?#@]*)?", url):
        raise InvalidError("endpoint is not of the form https://host, with an optional port and path")
    return url


def _add_md5(request: Any, **_: Any) -> None:
    """Older services take no other checksum for a list of keys."""
    del request.headers["Content-MD5"]
    digest = hashlib.md5(request.body, usedforsecurity=False).digest()
    request.headers["Content-MD5"] = base64.b64encode(digest).decode()


@contextmanager
def translated(doing: str) -> Iterator[None]:
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.parsers import ResponseParserError

    try:
        yield
    except ClientError as error:
        answer = error.response.get("Error", {})
        said = shorten(": ".join(filter(None, (answer.get("Code"), answer.get("Message")))), 500)
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        raise S3Error(f"cannot {doing}: the service answered {said or status}", status) from None
    except ResponseParserError:
        raise S3Error(f"cannot {doing}: the endpoint does not answer as S3 does") from None
    except (BotoCoreError, OSError, ValueError) as error:
        raise S3Error(f"cannot {doing}: {_cause(error)}") from None


def _cause(error: BaseException) -> str:
    from botocore import exceptions

    if isinstance(error, exceptions.NoCredentialsError):
        return 'no credentials were found; give "access_key_id" and "secret_access_key", or a "profile"'
    if isinstance(error, exceptions.ConnectTimeoutError | exceptions.ReadTimeoutError):
        return "the service did not answer in time"
    if isinstance(error, exceptions.ResponseStreamingError | exceptions.IncompleteReadError):
        return "the connection was closed before the end"
    inner: BaseException | None = error
    while inner:
        if isinstance(inner, ssl.SSLCertVerificationError):
            return f"the service's certificate is not trusted: {inner.verify_message}"
        if isinstance(inner, ssl.SSLError):
            return "TLS failed; does the endpoint need http://?"
        if isinstance(inner, OSError) and inner.strerror:
            return inner.strerror
        inner = inner.__cause__ or inner.__context__
    return shorten(" ".join(str(error).split()), 500)
