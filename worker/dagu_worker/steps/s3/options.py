"""The `with` of the four S3 actions."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.text import to_bytes
from dagu_common.workflow.fields import Count, Filled, Node, matching

_KEY_BYTES = 1024


def _key(text: str) -> str:
    if len(to_bytes(text)) > _KEY_BYTES:
        raise ValueError(f"it is longer than the limit of {_KEY_BYTES:,} bytes")
    return text


Key = Annotated[Filled, AfterValidator(_key)]
Prefix = Annotated[str, AfterValidator(_key)]
HeaderName = Annotated[str, matching(re.compile(r"[\w.-]+", re.ASCII), "be letters, digits, _ . and -")]


class Bucket(Node):
    bucket: Filled
    """The bucket's name."""
    region: str = ""
    """Without it, that of `AWS_REGION` or of the profile, or else `us-east-1`."""
    endpoint: str = ""
    """The URL of a service other than Amazon's. It may have a path."""
    access_key_id: str = ""
    """With `secret_access_key`. Without both, the [usual places](git-s3-redis.md#credentials) are tried."""
    secret_access_key: str = ""
    """The key's secret."""
    session_token: str = ""
    """For a temporary key."""
    profile: str = ""
    """A profile in the worker's AWS files."""
    force_path_style: bool = False
    """Put the bucket in the URL's path, even at Amazon. With an `endpoint` it is always there."""
    disable_ssl: bool = False
    """Use plain HTTP, unless `endpoint` starts with `https://`."""


class Upload(Bucket):
    renames = {"local_path": "source"}

    source: Filled
    """The file."""
    key: Key
    """The object's key."""
    content_type: str = ""
    """Without it, the file's extension decides."""
    storage_class: str = ""
    """Such as `STANDARD_IA` or `GLACIER`. Without it, the bucket's own."""
    metadata: dict[HeaderName, str] = {}
    """A map, stored with the object. Text that is not ASCII is encoded as RFC 2047 says."""
    tags: Annotated[dict[Filled, str], Field(max_length=50)] = {}
    """A map. Amazon takes ten at most."""


class Download(Bucket):
    renames = {"local_path": "destination"}

    key: Key
    """The object's key."""
    destination: Filled
    """The file, which is replaced whole or not at all and keeps its mode."""


class Listing(Bucket):
    prefix: Prefix = ""
    """Only keys that start with this text."""
    recursive: bool = False
    """List every key under the prefix. Otherwise those beyond the next `delimiter` are one entry."""
    delimiter: Prefix = ""
    """What groups keys. Without it, `/` unless the list is `recursive`."""
    max_keys: Count = 1000
    """The most entries to print; 0 is all."""
    output_format: Literal["json", "jsonl"] = "json"
    """`json` prints one object, and `jsonl` one line for each entry. Both stream."""


class Delete(Bucket):
    key: Key | None = None
    """The one object to delete."""
    prefix: Key | None = None
    """Or, delete every object whose key starts with this text. It cannot be empty."""
    quiet: bool = False
    """Print nothing."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if bool(self.key) == bool(self.prefix):
            raise ValueError('give either "key" or "prefix"')
        return self
