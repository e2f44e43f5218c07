"""`sftp.upload` and `sftp.download`: files and folders to and from an SSH host."""

from typing import Literal

from dagu_common.text import format_size
from dagu_common.workflow.fields import Filled
from dagu_common.workflow.targets import Ssh
from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.user_files import absolute


class Options(Ssh):
    source: Filled
    """A file, or a folder whose contents are copied."""
    destination: Filled
    """Its new path. A file goes into a folder that exists, or whose name ends in `/`."""
    direction: Literal["upload", "download"] | None = None
    """From older files. It must agree with the action."""


@action("sftp.upload", classic=True, extra="ssh")
async def upload(context: StepContext, options: Options) -> None:
    """Copy a file or a folder to a host over [SFTP](ssh.md#copying-files)."""
    await _copy(context, options, "upload", absolute(context, options.source, "source"), options.destination)


@action("sftp.download", classic=True, extra="ssh")
async def download(context: StepContext, options: Options) -> None:
    """Copy a file or a folder from a host over [SFTP](ssh.md#copying-files)."""
    destination = absolute(context, options.destination, "destination")
    await _copy(context, options, "download", options.source, destination)


async def _copy(
    context: StepContext, options: Options, direction: str, source: str, destination: str
) -> None:
    from dagu_worker.steps.elsewhere import on_host, sftp_copy

    if options.direction not in (None, direction):
        raise StepError(f'"direction: {options.direction}" does not agree with sftp.{direction}')
    async with on_host.connected(context, options) as connection:
        files, size = await sftp_copy.copy(connection, source, destination, is_upload=direction == "upload")
    context.stdout.print(
        f"{direction}ed {files} file{'s' * (files != 1)}, {format_size(size)}, to {destination}"
    )
