"""`git.checkout`, `git.worktree.add` and `git.worktree.remove`."""

import hashlib
import os
import re
from collections.abc import Mapping
from typing import Any

from dagu_common.json_text import to_json
from dagu_common.text import to_bytes
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.git import worktrees
from dagu_worker.steps.git.checkout import Target, check_out
from dagu_worker.steps.git.options import Add, Checkout, Remove
from dagu_worker.steps.git.program import Git
from dagu_worker.steps.git.remote import authenticated, remote_of
from dagu_worker.steps.given_values import hiding, require_values
from dagu_worker.steps.user_files import absolute


@action("git.checkout")
async def checkout(context: StepContext, options: Checkout) -> None:
    """[Clone a repository](git-s3-redis.md#checkouts), or bring an earlier checkout up to date."""
    require_values(context, options, "repository", "ref", "token", "username", "password", "ssh_passphrase")
    remote, ref = remote_of(context, options), options.ref.strip() or "HEAD"
    path = os.path.abspath(absolute(context, options.path, "path"))
    with (
        hiding(remote.password, options.ssh_passphrase),
        authenticated(await Git.find(context.environment), context, remote, options) as git,
    ):
        outcome = await check_out(git, Target(remote, path, ref, options.depth, options.force))
    result = {"operation": "checkout", "path": path, "ref": ref, **outcome._asdict()}
    context.stdout.print(to_json(result))
    _publish(context, result)


@action("git.worktree.add")
async def add(context: StepContext, options: Add) -> None:
    """Give a branch a [linked worktree](git-s3-redis.md#worktrees), or find the one that it has."""
    require_values(context, options, "branch", "path", "base")
    branch = options.branch or _generated_branch(context)
    may_create = options.create_branch or not options.branch
    async with worktrees.opened(await Git.find(context.environment), "git.worktree.add") as repository:
        added = await worktrees.add(repository, branch, options.path, options.base, may_create=may_create)
    _publish(context, added._asdict())


@action("git.worktree.remove")
async def remove(context: StepContext, options: Remove) -> None:
    """Remove a [linked worktree](git-s3-redis.md#worktrees), and its branch if asked to."""
    require_values(context, options, "branch", "path")
    async with worktrees.opened(await Git.find(context.environment), "git.worktree.remove") as repository:
        removed = await worktrees.remove(repository, options)
    _publish(context, removed._asdict())


def _generated_branch(context: StepContext) -> str:
    """The same for each execution of one step in one run. A status's name tells the items of a loop apart."""
    step = context.status.name
    identity = to_json([context.run.dag.name, context.run.task.run_id, step])
    words = re.findall("[A-Za-z0-9_]+", step[:40])
    return f"dagu/{'-'.join([*words, hashlib.sha256(to_bytes(identity)).hexdigest()[:16]])}"


def _publish(context: StepContext, result: Mapping[str, Any]) -> None:
    for name, value in result.items():
        context.publish(name, value)
