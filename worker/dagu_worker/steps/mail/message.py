"""A mail message, built so that no value can become a header or a recipient of its own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from dagu_common.text import shorten, to_bytes
from dagu_worker.errors import StepError

if TYPE_CHECKING:
    from email.mime.base import MIMEBase

_ADDRESS = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]{1,64}@[\w.-]{1,255}", re.ASCII)
_NAME_BYTES = 400  # Encoded, and with its address, a name must fit into one line of 998.
_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")
# A comma separates addresses unless it is inside a quoted name.
_ENTRY = re.compile(r'(?:"[^"]*"|[^,;])+')
_NAMED = re.compile(r'\s*+(?:"([^"]*+)"\s*+|([^<>"]*+))<([^<>]*+)>\s*+')


class Address(NamedTuple):
    name: str
    mailbox: str


class Attachment(NamedTuple):
    name: str
    data: bytes


@dataclass(frozen=True)
class Message:
    sender: Address
    recipients: list[Address]
    subject: str
    text: str
    html: bool = False
    headers: Mapping[str, str] = field(default_factory=dict)
    attachments: list[Attachment] = field(default_factory=list)
    cc: list[Address] = field(default_factory=list)
    bcc: list[Address] = field(default_factory=list)  # Only the server learns of these.

    @property
    def mailboxes(self) -> list[str]:
        """Everyone who gets it, once each."""
        return list(dict.fromkeys(each.mailbox for each in (*self.recipients, *self.cc, *self.bcc)))

    def render(self) -> bytes:
        """The message in 7-bit lines.

        It uses the older `email.mime` classes, because `EmailMessage` decodes a value that looks like
        an encoded word, line breaks included.
        """
        from email.mime.multipart import MIMEMultipart
        from email.mime.text import MIMEText
        from email.utils import formataddr, formatdate, make_msgid

        message: MIMEBase = MIMEText(_clean(self.text), "html" if self.html else "plain", "utf-8")
        if self.attachments:
            message = MIMEMultipart(_subparts=[message, *map(_part, self.attachments)])
        message["From"] = formataddr(self.sender)
        message["To"] = ", ".join(map(formataddr, self.recipients)) or "undisclosed-recipients:;"
        if self.cc:
            message["Cc"] = ", ".join(map(formataddr, self.cc))
        message["Date"] = formatdate(localtime=True)
        message["Message-ID"] = make_msgid(domain=self.sender.mailbox.partition("@")[2])
        for name, value in {"Subject": self.subject, **self.headers}.items():
            message[name] = _encoded(name, value)
        return message.as_bytes(policy=message.policy.clone(linesep="\r\n"))


def addresses(*texts: str) -> list[Address]:
    """Each text is `a@example.com` or `Name <a@example.com>`, or several with commas between."""
    entries = [entry.strip() for text in texts for entry in _ENTRY.findall(text)]
    return list(dict.fromkeys(_address(entry) for entry in entries if entry))


def _address(entry: str) -> Address:
    named = _NAMED.fullmatch(entry)
    local, _, domain = (named[3] if named else entry).rpartition("@")
    try:
        mailbox = f"{local}@{domain.encode('idna').decode()}"
    except UnicodeError:
        mailbox = ""
    if _CONTROL.search(entry) or not _ADDRESS.fullmatch(mailbox):
        raise StepError(f'"{_CONTROL.sub(" ", entry)}" is not a mail address')
    return Address(_one_line(named[1] or named[2] or "", _NAME_BYTES) if named else "", mailbox)


def _clean(text: str) -> str:
    """A step's output need not be UTF-8."""
    return to_bytes(text).decode(errors="replace")


def _one_line(text: str, limit: int = 900) -> str:
    return shorten(_CONTROL.sub(" ", _clean(text)).strip(), limit)


def _encoded(name: str, value: str) -> str:
    from email.header import Header

    value = _one_line(value)
    if value.isascii() and "=?" not in value:
        return value
    return Header(value, "utf-8", header_name=name).encode()


def _part(attachment: Attachment) -> "MIMEBase":
    from email.encoders import encode_base64
    from email.mime.base import MIMEBase
    from mimetypes import guess_type

    kind, compression = guess_type(attachment.name)
    if compression or not kind or kind.startswith(("message/", "multipart/")):
        kind = "application/octet-stream"
    part = MIMEBase(*kind.split("/", 1))
    if kind.startswith("text/"):
        part.set_param("charset", "utf-8")
    part.set_payload(attachment.data)
    encode_base64(part)
    part.add_header("Content-Disposition", "attachment", filename=_one_line(attachment.name))
    return part
