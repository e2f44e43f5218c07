"""Listing the files that a trigger's pattern matches, in a folder or an S3 bucket. It blocks."""

import glob
import os
import re
import stat
from collections import ChainMap
from collections.abc import Callable, Iterator
from fnmatch import translate
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from dagu_common import extras
from dagu_common.errors import DaguError, explain
from dagu_common.text import snake_case
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.references import Scope
from dagu_common.yamltree import typed

MAX_FILES = 1_000_000
_WILD = re.compile(r"[*?\[]")


class Found(NamedTuple):
    path: str
    stamp: str  # It differs once the file has been written again.
    changed_at: int


def lister(pattern: str, dag: Dag, dag_path: str) -> Callable[[], list[Found]]:
    """References see the DAG's constants and `env`, and the scheduler's variables."""
    variables: dict[str, str] = {}
    scope = Scope(ChainMap(variables, os.environ), dag.consts)
    for name, text in dag.env:
        variables[name] = scope.expand(text)[:4096]
    if unset := re.search(r"\$\{[^}]*\}", pattern := scope.expand(pattern)):
        raise DaguError(f"{unset[0]} has no value")
    if pattern.startswith("s3://"):
        bucket, _, keys = pattern[5:].partition("/")
        keys += "*" if keys[-1:] in ("", "/") else ""
        return partial(_limited, partial(_objects, _client(dag, scope), bucket, keys))
    pattern += "*" if pattern.endswith("/") else ""
    base = glob.escape(os.path.dirname(dag_path))
    return partial(
        _limited, partial(_files, os.path.normpath(os.path.join(base, os.path.expanduser(pattern))))
    )


def _limited(find: Callable[[], Iterator[Found]]) -> list[Found]:
    if len(found := list(islice(find(), MAX_FILES + 1))) > MAX_FILES:
        raise DaguError(f"it matches more than the limit of {MAX_FILES:,} files")
    return found


def _files(pattern: str) -> Iterator[Found]:
    """A folder that cannot be read is an error, or it would pass for an empty one."""
    if os.path.isdir(pattern):
        pattern = os.path.join(pattern, "*")
    try:
        os.scandir(os.path.dirname(_WILD.split(pattern)[0])).close()
    except OSError as error:
        raise DaguError(f"cannot read {explain(error)}") from None
    for path in glob.iglob(pattern, recursive=True):
        try:
            found = os.stat(path)
        except OSError:
            continue
        if stat.S_ISREG(found.st_mode):
            # Not its inode: on SMB and FUSE that differs between mounts, so a failover would fire them all.
            yield Found(path, f"{found.st_size} {found.st_mtime_ns}", found.st_ctime_ns // 10**6)


def _client(dag: Dag, scope: Scope) -> Any:
    extras.require("s3", "a trigger on S3")
    from dagu_common import s3

    given = {snake_case(key): value for key, value in scope.expand_all(dag.s3).items()}
    texts = ("endpoint", "region", "access_key_id", "secret_access_key", "session_token", "profile")
    access: dict[str, Any] = {key: str(given[key]) for key in texts if given.get(key)}
    access |= {key: typed(given.get(key)) is True for key in ("force_path_style", "disable_ssl")}
    return s3.connect(s3.Access(**access), scope.variables)


def _objects(client: Any, bucket: str, pattern: str) -> Iterator[Found]:
    from dagu_common import s3

    parts = [part if part == "**" else re.compile(translate(part)) for part in pattern.split("/")]
    with s3.translated(f"list s3://{bucket}"):
        pages = client.get_paginator("list_objects_v2").paginate(
            Bucket=bucket, Prefix=_WILD.split(pattern)[0]
        )
        for each in (each for page in pages for each in page.get("Contents", ())):
            if not each["Key"].endswith("/") and _matches(parts, each["Key"].split("/")):
                at = round(each["LastModified"].timestamp() * 1000)
                yield Found(
                    f"s3://{bucket}/{each['Key']}", f"{each['Size']} {at} {each.get('ETag', '')[:80]}", at
                )


def _matches(parts: list[Any], names: list[str]) -> bool:
    """As in a folder, `*` stays within one level and `**` is any number of them."""
    reached = {0}
    for part in parts:
        if part == "**":
            reached = set(range(min(reached), len(names) + 1))
        elif not (reached := {at + 1 for at in reached if at < len(names) and part.match(names[at])}):
            return False
    return len(names) in reached
