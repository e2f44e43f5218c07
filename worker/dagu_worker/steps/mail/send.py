"""`mail.send`: one message, through the DAG's `smtp` server."""

import asyncio
import os
import re
import socket
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.protocol.status import all_steps
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.fields import Node, Texts
from dagu_worker.errors import StepError
from dagu_worker.file_access import read_file
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.mail import smtp
from dagu_worker.steps.mail.message import Address, Attachment, Message, addresses
from dagu_worker.steps.mail.step_logs import attached_logs
from dagu_worker.steps.user_files import absolute
from dagu_worker.values.environment import Environment

_MAX_ATTACHED_BYTES = 25 << 20  # Few servers take more.
_MAX_RECIPIENTS = 1000
_HTML = re.compile(r"\s*<(?:!doctype html|html)\b", re.IGNORECASE)
_OWN_HEADERS = re.compile(r"from|to|cc|bcc|subject|date|message-id|mime-version|content-(?!type$).*")


def _header_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9-]{0,60}", name) or _OWN_HEADERS.fullmatch(name.lower()):
        raise ValueError(f'"{name}" is not a header that can be set')
    return name.title()


class Options(Node):
    to: Texts = ()
    """An address, several with commas between, or a list. With `cc` and `bcc`, from 1 to 1,000 in all."""
    cc: Texts = ()
    """Further recipients, written as for `to`."""
    bcc: Texts = ()
    """Recipients whom the message does not name."""
    from_: str = Field("", alias="from")
    """Default: `error_mail.from`, then `smtp.username` if it is an address, then `dagu@` and the host's
    name."""
    subject: str = ""
    """Line breaks become spaces."""
    message: str = ""
    """Plain text, or HTML if it starts with `<html` or `<!doctype html`."""
    attachments: Texts = ()
    """Files, 25 MiB in all. A missing one fails the step before anything is sent."""
    attach_logs: bool = False
    """Also attach the last 512 KiB of up to 20 logs that this attempt has written, failed steps first."""
    headers: dict[Annotated[str, AfterValidator(_header_name)], str] = {}
    """Further headers, such as `Reply-To`. `Content-Type: text/html` or `text/plain` sets the message's
    type."""

    @model_validator(mode="after")
    def _has_recipients(self) -> Self:
        if not self.model_fields_set & {"to", "cc", "bcc"}:
            raise ValueError('"to" is required, unless there is "cc" or "bcc"')
        return self


@action("mail.send", classic=True)
async def run(context: StepContext, options: Options) -> None:
    """Send a message through the DAG's [mail server](http-and-mail.md#the-mail-server)."""
    environment, mask = context.environment, context.run.secrets.mask
    server = await smtp.Server.of(context.run.dag.smtp, environment)
    recipients, cc, bcc = (addresses(*each) for each in (options.to, options.cc, options.bcc))
    if not (count := len(recipients + cc + bcc)):
        raise StepError('"to" holds no address')
    if count > _MAX_RECIPIENTS:
        raise StepError(f"there are {count:,} recipients, and the limit is {_MAX_RECIPIENTS:,}")
    headers = {name: mask(value) for name, value in options.headers.items()}
    kind = headers.pop("Content-Type", "")
    paths = [absolute(context, each, "attachments") for each in options.attachments if each]
    attachments = await asyncio.to_thread(_read_all, paths)
    if options.attach_logs:
        attempt = context.run
        attachments += await attached_logs(attempt, all_steps(attempt.delivery.status))
    message = Message(
        await sender_of(context.run.dag, environment, options.from_),
        recipients,
        mask(options.subject),
        mask(options.message),
        html="html" in kind.lower() if kind else bool(_HTML.match(options.message)),
        headers=headers,
        attachments=attachments,
        cc=cc,
        bcc=bcc,
    )
    await smtp.send(server, message)
    context.stdout.print(f"Sent to {', '.join(message.mailboxes)}")


async def sender_of(dag: Dag, environment: Environment, given: str) -> Address:
    """Without one that is given: `error_mail.from`, the SMTP user if that is an address, or this host."""
    sender = given.strip()
    if not sender and dag.error_mail:
        sender = await environment.resolve(dag.error_mail.from_)
    if not sender:
        username = await environment.resolve(dag.smtp.username) if dag.smtp else ""
        sender = username if "@" in username else f"dagu@{socket.gethostname()}"
    found = addresses(sender)
    if len(found) != 1:
        raise StepError('"from" must be one address')
    return found[0]


def _read_all(paths: list[str]) -> list[Attachment]:
    attachments, room = [], _MAX_ATTACHED_BYTES
    for path in paths:
        attachments.append(Attachment(os.path.basename(path), read_file(path, room + 1, "attach")))
        room -= len(attachments[-1].data)
        if room < 0:
            raise StepError(f"cannot attach {path}: the attachments are larger than the limit of 25 MiB")
    return attachments
