"""The `with` of the Redis actions."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dagu_common.json_text import to_json
from dagu_common.workflow.fields import Count, Filled, Node, Seconds, Texts, listed, matching, shaped
from dagu_common.yamltree import typed

_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30}


def _value(value: Any) -> Any:
    return to_json(typed(value)) if isinstance(value, dict | list) else value


def _size(value: Any) -> Any:
    parts = re.fullmatch(r"(\d{1,12}) ?(?:([kmg])i?)?b?", value.lower()) if isinstance(value, str) else None
    return int(parts[1]) * _UNITS[parts[2] or ""] if parts else value


Value = Annotated[str, shaped(_value)]
Values = Annotated[tuple[Value, ...], shaped(listed)]
Name = Annotated[
    str, matching(re.compile(r"[\w.-]+( [\w.-]+)?", re.ASCII), "be a command, without arguments")
]


class Arguments(Node):
    renames = {"channel": "key", "message": "value", "stream": "key", "stream_fields": "fields"}

    key: str | None = None
    """The key."""
    keys: Texts = ()
    """Several keys, for such as `MGET` and `DEL`."""
    value: Value | None = None
    """Text, sent as it is written; or a map or list, sent as JSON."""
    values: Values = ()
    """Several values. They also give any command the arguments that no other option does."""
    field: str | None = None
    """A field of a hash."""
    fields: dict[str, Value] = {}
    """A map of names and values, for such as `HSET`, `MSET` and `XADD`."""
    ttl: Annotated[int, Field(ge=0, le=1 << 40)] | None = None
    """Seconds until the key expires, for `SET`, `SETEX`, `GETEX` and `EXPIRE`. With `SET`, 0 is never."""
    nx: bool = False
    """Only if it does not exist."""
    xx: bool = False
    """Only if it exists."""
    start: str | None = None
    """Where a range starts. Also the index of `LINDEX` and `LSET`."""
    stop: str | None = None
    """Where it ends."""
    min: str | None = None
    """The lowest score of a range by score, such as `5`, `(5` or `-inf`."""
    max: str | None = None
    """The highest."""
    score: str | None = None
    """For `ZADD` and `ZINCRBY`."""
    with_scores: bool = False
    """Give each member of a sorted set with its score."""
    match: str | None = None
    """A pattern, for `KEYS` and the `SCAN` commands."""
    count: int | None = None
    """For such as `LPOP`, `SPOP` and `LREM`. For the `SCAN` commands, the size of each batch."""


class Queued(Arguments):
    command: Name
    """The command."""


class Server(Node):
    url: str = ""
    """`redis://user:password@host:port/db`, or `rediss://` for TLS. Its parts win over the other options."""
    host: Filled = "localhost"
    """The server."""
    port: Annotated[int, Field(ge=1, le=65535)] = 6379
    """Its port."""
    username: str = ""
    """An ACL user."""
    password: str = ""
    """The password."""
    db: Count = 0
    """The database's number."""
    tls: bool = False
    """Use TLS. Each of the next four implies it."""
    tls_cert: str = ""
    """The file of a client certificate."""
    tls_key: str = ""
    """The file of its key, which must have no passphrase."""
    tls_ca: str = ""
    """A file of authorities to trust, in place of the system's."""
    tls_skip_verify: bool = False
    """Accept any certificate."""
    mode: Literal["standalone", "sentinel", "cluster"] = "standalone"
    """`standalone`, `sentinel` or `cluster`."""
    sentinel_master: str = ""
    """The name by which the sentinels know the master."""
    sentinel_addrs: Annotated[Texts, Field(max_length=100)] = ()
    """The sentinels, each as `host:port`."""
    cluster_addrs: Annotated[Texts, Field(max_length=100)] = ()
    """Some nodes of the cluster, each as `host:port`."""
    max_retries: Annotated[int, Field(ge=0, le=100)] = 3
    """How often to try again when no server can be reached, or one says that it is not ready."""

    @model_validator(mode="after")
    def _names_its_servers(self) -> Self:
        if self.mode == "sentinel" and not (self.sentinel_master and self.sentinel_addrs):
            raise ValueError('"mode: sentinel" needs "sentinel_master" and "sentinel_addrs"')
        if self.tls_key and not self.tls_cert:
            raise ValueError('"tls_key" needs "tls_cert"')
        return self


class Options(Arguments, Server):
    command: Name | None = None
    """For `redis.command`: the command, such as `GET` or `CONFIG GET`."""
    pipeline: Annotated[tuple[Queued, ...], Field(max_length=10_000)] = ()
    """Up to 10,000 commands to send together. The result is the list of their replies."""
    multi: bool = False
    """Run the pipeline as one transaction."""
    script: str = ""
    """A Lua script."""
    script_file: str = ""
    """Or its file, of 1 MiB at most."""
    script_keys: Texts = ()
    """The script's `KEYS`."""
    script_args: Values = ()
    """The script's `ARGV`."""
    lock: str = ""
    """A key to hold as a lock while the step runs."""
    lock_timeout: Annotated[Seconds, Field(ge=0.001)] = 30
    """Seconds after which the lock expires, even if the step has not ended."""
    lock_retry: Count = 10
    """How often to try again for a lock that is held."""
    lock_wait: Count = 100
    """Milliseconds between those tries."""
    timeout: Seconds = 30
    """Seconds for connecting, the lock and the commands together; 0 is no limit. Past it the step fails
    with exit code 124."""
    output_format: Literal["json", "jsonl", "raw", "csv"] = "json"
    """`json`, `jsonl`, `raw` or `csv`."""
    null_value: str | None = None
    """What to print for nil, except inside JSON. Without it, a nil reply prints nothing, and a nil in a list
    prints `null`."""
    max_result_size: Annotated[int, Field(ge=1, le=1 << 30), shaped(_size, int | str)] = 10 << 20
    """The most bytes of replies to read, up to 1 GiB. It may be written as `10MB`."""

    @model_validator(mode="after")
    def _asks_for_one_thing(self) -> Self:
        if sum(map(bool, (self.pipeline, self.script, self.script_file))) > 1:
            raise ValueError('give only one of "pipeline", "script" and "script_file"')
        if self.multi and not self.pipeline:
            raise ValueError('"multi" needs "pipeline"')
        return self
