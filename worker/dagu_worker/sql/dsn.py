"""A PostgreSQL DSN, read so that no message can give its password away."""

import re
from dataclasses import dataclass
from urllib.parse import quote

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from dagu_worker.engine.failure import StepError
from dagu_worker.engine.masking import MASK

# Without these, a server that vanished would hold one of the pool's places for hours.
_DEFAULTS = {
    "connect_timeout": "30",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "6",
}
# An unescaped @ or / in a password makes part of it the host or the database, which errors then show.
_STRAY_AT = re.compile(r"postgres(?:ql)?://(?:[^@/]*@[^?]*@|[^?]*/[^?]*@)")
_MALFORMED = (
    "the dsn is not of the form postgres://user:password@host:5432/database or host=... dbname=..., "
    "or has an option that PostgreSQL does not know; "
    "in a URL, write a password's @ / % ? and spaces as %40 %2F %25 %3F and %20"
)


@dataclass(frozen=True, repr=False)
class Dsn:
    conninfo: str  # Equal for DSNs that differ only in spelling.
    passwords: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Dsn":
        text = text.strip()
        if re.fullmatch(r"\$\{[\w.]+\}|\$\w+", text):
            raise StepError(f"{text} in dsn has no value")
        try:
            given = {key: str(value) for key, value in conninfo_to_dict(text).items()}
        except (psycopg.Error, UnicodeError):
            raise StepError(_MALFORMED) from None  # libpq's own message quotes the DSN.
        if "\0" in text or _STRAY_AT.match(text) or not re.fullmatch(r"[0-9,]*", given.get("port", "")):
            raise StepError(_MALFORMED)
        name = given.get("application_name", "")
        name = name if name.startswith("dagu") else f"dagu {name}".strip()
        options = {**_DEFAULTS, **given, "application_name": name, "client_encoding": "UTF8"}
        passwords = [given[key] for key in ("password", "sslpassword") if given.get(key)]
        return cls(make_conninfo("", **options), (*(quote(each, safe="") for each in passwords), *passwords))

    def scrub(self, message: str) -> str:
        for password in self.passwords:
            message = message.replace(password, MASK.decode())
        return message
