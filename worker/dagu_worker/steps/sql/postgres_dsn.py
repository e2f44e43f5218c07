"""A step's PostgreSQL DSN: the key to its connections, and the passwords to keep out of messages."""

import re
from dataclasses import dataclass
from urllib.parse import quote

from psycopg.conninfo import make_conninfo

from dagu_common.dsn import read_dsn
from dagu_worker.errors import StepError
from dagu_worker.values.masking import MASK

# Without these, a server that vanished would hold one of the pool's places for hours.
_DEFAULTS = {
    "connect_timeout": "30",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "6",
}


@dataclass(frozen=True, repr=False)
class Dsn:
    conninfo: str  # Equal for DSNs that differ only in spelling.
    passwords: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Dsn":
        if unresolved := re.fullmatch(r"\$\{[\w.]+\}|\$\w+", text.strip()):
            raise StepError(f"{unresolved[0]} in dsn has no value")
        given = read_dsn(text, "the dsn")
        name = given.get("application_name", "")
        name = name if name.startswith("dagu") else f"dagu {name}".strip()
        options = {**_DEFAULTS, **given, "application_name": name}
        passwords = [given[key] for key in ("password", "sslpassword") if given.get(key)]
        return cls(make_conninfo("", **options), (*(quote(each, safe="") for each in passwords), *passwords))

    def scrub(self, message: str) -> str:
        for password in self.passwords:
            message = message.replace(password, MASK.decode())
        return message
