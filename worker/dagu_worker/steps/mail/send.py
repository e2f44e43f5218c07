"""`mail.send`: one message, through the DAG's `smtp` server."""

import asyncio
import os
import re
from typing import Annotated

from pydantic import AfterValidator, Field

from dagu_common.workflow.fields import Node, Texts
from dagu_worker.engine.run_mail import sender_of
from dagu_worker.errors import StepError
from dagu_worker.file_access import read_file
from dagu_worker.steps.action import Action, StepContext
from dagu_worker.steps.mail import smtp
from dagu_worker.steps.mail.message import Attachment, Letter, addresses
from dagu_worker.steps.user_files import absolute

_MAX_ATTACHED_BYTES = 25 << 20  # Few servers take more.
_HTML = re.compile(r"\s*<(?:!doctype html|html)\b", re.IGNORECASE)
_OWN_HEADERS = re.compile(r"from|to|cc|bcc|subject|date|message-id|mime-version|content-(?!type$).*")


def _header_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9-]{0,60}", name) or _OWN_HEADERS.fullmatch(name.lower()):
        raise ValueError(f'"{name}" is not a header that can be set')
    return name.title()


class Options(Node):
    to: Texts
    from_: str = Field("", alias="from")
    subject: str = ""
    message: str = ""
    attachments: Texts = ()
    headers: dict[Annotated[str, AfterValidator(_header_name)], str] = {}


async def run(context: StepContext, options: Options) -> None:
    place, mask = context.place, context.run.secrets.mask
    server = await smtp.Server.of(context.run.dag.smtp, place)
    recipients = addresses(*options.to)
    if not recipients:
        raise StepError('"to" holds no address')
    headers = {name: mask(value) for name, value in options.headers.items()}
    kind = headers.pop("Content-Type", "")
    paths = [absolute(context, each, "attachments") for each in options.attachments if each]
    letter = Letter(
        await sender_of(context.run, place, options.from_),
        recipients,
        mask(options.subject),
        mask(options.message),
        html="html" in kind.lower() if kind else bool(_HTML.match(options.message)),
        headers=headers,
        attachments=await asyncio.to_thread(_read_all, paths),
    )
    await smtp.send(server, letter)
    context.stdout.print(f"Sent to {', '.join(each.mailbox for each in recipients)}")


def _read_all(paths: list[str]) -> list[Attachment]:
    attachments, room = [], _MAX_ATTACHED_BYTES
    for path in paths:
        attachments.append(Attachment(os.path.basename(path), read_file(path, room + 1, "attach")))
        room -= len(attachments[-1].data)
        if room < 0:
            raise StepError(f"cannot attach {path}: the attachments are larger than the limit of 25 MiB")
    return attachments


ACTIONS = {"mail.send": Action(Options, run, classic=True)}
