"""Bringing a directory to one commit of a remote repository.

The remote is asked for the ref before anything is written, so a wrong address, password or name leaves
nothing behind. Whatever a stop leaves, the next execution goes on from.
"""

import asyncio
import os
from dataclasses import dataclass
from typing import NamedTuple

from dagu_common.text import shorten
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained
from dagu_worker.steps.git.program import HASH, Git, is_vacant, locked
from dagu_worker.steps.git.remote import Remote, without_login

_BRANCHES = "+refs/heads/*:refs/remotes/origin/*"
_OTHER = "refs/dagu/checkout"  # Where a ref is kept that is neither a branch nor a tag.


class Outcome(NamedTuple):
    commit: str
    cloned: bool
    changed: bool


@dataclass(frozen=True)
class Target:
    remote: Remote
    path: str
    ref: str
    depth: int
    force: bool


async def check_out(git: Git, target: Target) -> Outcome:
    name = await _name_on_remote(git, target)
    with explained(target.path, "create"):
        await asyncio.to_thread(os.makedirs, target.path, exist_ok=True)
    # Without the ceiling, a broken .git would make Git take a repository further up for this one.
    inside = git.at(target.path, GIT_CEILING_DIRECTORIES=os.path.dirname(os.path.realpath(target.path)))
    async with locked(target.path):
        if cloned := await asyncio.to_thread(is_vacant, target.path):
            await _clone(git, target, name)
        else:
            await _check_origin(inside, target)
        before = await inside.commit_of("HEAD") if await _has_files(inside) else ""
        is_dirty = bool(before and await inside.run("status", "--porcelain", "--untracked-files=no"))
        if is_dirty and not target.force:
            raise StepError(f'{target.path} has local changes; "force: true" discards them')
        commit = await (_fetch_ref(inside, target, name) if name else _fetch_commit(inside, target))
        await inside.run("checkout", "--quiet", "--detach", *["--force"] * target.force, commit, "--")
    return Outcome(commit, cloned, changed=commit != before)


async def _name_on_remote(git: Git, target: Target) -> str:
    """The ref's full name, or nothing if it can only be a commit."""
    ref = target.ref
    if not await git.is_name(ref):
        raise StepError(f'"{shorten(ref, 200)}" is not the name of a branch, a tag or a commit')
    branch = ref.removeprefix("refs/remotes/").removeprefix("origin/")
    names = ["HEAD"] if branch == "HEAD" else [f"refs/heads/{ref}", f"refs/tags/{ref}", ref, f"refs/{ref}"]
    names.append(f"refs/heads/{branch}")
    listing = await git.run("ls-remote", "--", target.remote.url, *names)
    offered = {line.partition("\t")[2] for line in listing.split("\n")}
    if len(ref) in (40, 64) and HASH.fullmatch(ref):  # No branch may stand in for a pinned commit.
        return ""
    if (name := next((each for each in names if each in offered), "")) or HASH.fullmatch(ref):
        return name
    lacked = "default branch" if branch == "HEAD" else f'branch or tag "{ref}"'
    raise StepError(f"{target.remote.url} has no {lacked}")


async def _clone(git: Git, target: Target, name: str) -> None:
    flags = ["--quiet", "--no-checkout", "--origin=origin"]
    if target.depth:
        flags += [f"--depth={target.depth}", "--no-local"]
        if name.startswith(("refs/heads/", "refs/tags/")):
            flags.append(f"--branch={name.split('/', 2)[2]}")
    await git.run("clone", *flags, "--", target.remote.url, target.path)


async def _check_origin(git: Git, target: Target) -> None:
    if not await asyncio.to_thread(os.path.lexists, os.path.join(target.path, ".git")):
        raise StepError(f"{target.path} is not empty, and is not a Git repository")
    await git.run("rev-parse", "--git-dir")  # `config` would not say why Git refuses it.
    origin = (await git.attempt("config", "--get", "remote.origin.url")).stdout
    if not target.remote.is_at(origin):
        raise StepError(
            f"the origin of {target.path} is {without_login(origin) or 'not set'}, not {target.remote.url}; "
            'choose another "path", or change it with `git remote set-url`'
        )


async def _has_files(git: Git) -> bool:
    """A clone has no index until its first checkout, and every file would count as deleted."""
    index = os.path.join(git.environment.cwd, await git.run("rev-parse", "--git-path", "index"))
    return await asyncio.to_thread(os.path.exists, index)


async def _fetch_ref(git: Git, target: Target, name: str) -> str:
    local = name if name.startswith("refs/tags/") else _OTHER
    if name.startswith("refs/heads/"):
        local = name.replace("refs/heads/", "refs/remotes/origin/", 1)
    if not target.depth:
        await _fetch_all(git, target)
    if target.depth or local == _OTHER:
        await git.run(*_fetch(target, *[f"--depth={target.depth}"] * bool(target.depth)), f"+{name}:{local}")
    if commit := await git.commit_of(local):
        return commit
    raise StepError(f'"{target.ref}" is not a commit in {target.remote.url}')


async def _fetch_commit(git: Git, target: Target) -> str:
    """A server may refuse to send a commit by its hash, and none can by an abbreviation."""
    ref = target.ref
    if target.depth:
        if not await git.commit_by_hash(ref):
            await git.attempt(*_fetch(target, f"--depth={target.depth}"), ref)
        if commit := await git.commit_by_hash(ref):
            return commit
    await _fetch_all(git, target)
    if not await git.commit_by_hash(ref):
        await git.attempt(*_fetch(target), ref)  # It may be on no branch, as that of a pull request.
    if commit := await git.commit_by_hash(ref):
        return commit
    raise StepError(f'{target.remote.url} has no branch, tag or commit "{ref}"')


async def _fetch_all(git: Git, target: Target) -> None:
    """A deleted branch `a` must be pruned before `a/b` can come. No tag is pruned."""
    is_shallow = await git.run("rev-parse", "--is-shallow-repository") == "true"
    flags = ("--prune", "--tags", "--force", *["--unshallow"] * is_shallow)
    await git.run(*_fetch(target, *flags), _BRANCHES)


def _fetch(target: Target, *flags: str) -> tuple[str, ...]:
    """From the URL, and not from `origin`, which may hold an old password."""
    return ("fetch", "--quiet", "--no-tags", "--no-recurse-submodules", *flags, "--", target.remote.url)
