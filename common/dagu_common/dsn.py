"""Reading a PostgreSQL DSN, the store's or a step's, so that no message can give its password away."""

import re

import psycopg
from psycopg.conninfo import conninfo_to_dict

from dagu_common.errors import InvalidError

# An unescaped @ or / in a password makes part of it the host or the database, which errors then show.
_STRAY_AT = re.compile(r"postgres(?:ql)?://(?:[^@/]*@[^?]*@|[^?]*/[^?]*@)")


def read_dsn(text: str, subject: str) -> dict[str, str]:
    """Its options. The encoding is always UTF-8, whatever the database's or `PGCLIENTENCODING`."""
    text = text.strip()  # A secret read from a file often ends in a newline.
    try:
        given = {key: str(value) for key, value in conninfo_to_dict(text).items()}
    except (psycopg.Error, UnicodeError):
        raise _malformed(subject) from None  # libpq's own message quotes the DSN.
    if "\0" in text or _STRAY_AT.match(text) or not re.fullmatch(r"[0-9,]*", given.get("port", "")):
        raise _malformed(subject)
    return {**given, "client_encoding": "UTF8"}


def _malformed(subject: str) -> InvalidError:
    return InvalidError(
        f"{subject} is not of the form postgres://user:password@host:5432/database or host=... dbname=..., "
        "or has an option that PostgreSQL does not know; "
        "in a URL, write a password's @ / % ? and spaces as %40 %2F %25 %3F and %20"
    )
