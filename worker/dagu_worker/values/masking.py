"""Keeping secrets out of logs, statuses and errors."""

import re

from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import from_bytes, to_bytes

MASK = b"*******"
_IN_JSON, _IN_CSV = " as JSON", " as CSV"


class Secrets:
    def __init__(self) -> None:
        self._names: dict[bytes, str] = {}
        self._pattern: re.Pattern[bytes] | None = None

    def add(self, name: str, value: str) -> None:
        """A file's last newline is part of its secret, but is usually gone when that is printed."""
        if secret := value.strip():
            self._names.setdefault(to_bytes(secret), name)
            # Structured outputs are stored as JSON, which spells quotes and line breaks differently.
            self._names.setdefault(to_bytes(to_json(secret)[1:-1]), name + _IN_JSON)
            self._names.setdefault(to_bytes(secret.replace('"', '""')), name + _IN_CSV)
            self._pattern = re.compile(b"|".join(map(re.escape, sorted(self._names, key=len, reverse=True))))

    def found_in(self, text: str) -> str | None:
        match = self._pattern.search(to_bytes(text)) if self._pattern else None
        return self._names[match[0]].removesuffix(_IN_JSON).removesuffix(_IN_CSV) if match else None

    def mask(self, text: str) -> str:
        return from_bytes(self._pattern.sub(MASK, to_bytes(text))) if self._pattern else text

    def split(self, data: bytes) -> tuple[bytes, bytes]:
        """Masked data that is safe to write, and a tail that may be the start of a secret."""
        if not self._pattern:
            return data, b""
        held = min((_unfinished(data, secret) for secret in self._names), default=len(data))
        parts, start = [], 0
        for match in self._pattern.finditer(data):
            if match.start() >= held:
                break
            parts += [data[start : match.start()], MASK]
            start = match.end()
        if start > held:
            safe, tail = self.split(data[start:])
            return b"".join(parts) + safe, tail
        return b"".join(parts) + data[start:held], data[held:]

    def seal(self, name: str, text: str, kind: pb.Value.Kind) -> pb.Value:
        """A value fit for the store: masks in place of secrets, and their names to restore them by."""
        data = to_bytes(text)
        if not self._pattern:
            return pb.Value(name=name, data=data, kind=kind)
        # Stars just before a mask would hide where it starts, so they are kept in front of its name.
        masks = re.compile(rb"(\*{0,6}?)(%b)|%b" % (self._pattern.pattern, re.escape(MASK)))
        names = [stars.decode() + self._names.get(secret, "") for stars, secret in masks.findall(data)]
        return pb.Value(name=name, data=masks.sub(MASK, data), kind=kind, secrets=names if any(names) else ())

    def unseal(self, value: pb.Value) -> str:
        secrets = {name: secret for secret, name in self._names.items()}
        names = iter(value.secrets)

        def restore(_: re.Match[bytes]) -> bytes:
            stars, star, name = next(names, "").rpartition("*")
            return to_bytes(stars + star) + secrets.get(name, MASK)

        return from_bytes(re.sub(re.escape(MASK), restore, value.data))


def _unfinished(data: bytes, secret: bytes) -> int:
    """Where the longest tail of `data` that begins `secret`, without completing it, starts."""
    at = data.find(secret[:1], max(0, len(data) - len(secret) + 1))
    while at >= 0 and not secret.startswith(data[at:]):
        at = data.find(secret[:1], at + 1)
    return len(data) if at < 0 else at
