"""Adding and removing linked worktrees. Every check comes before the first change."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import NamedTuple

from dagu_common.text import shorten
from dagu_worker.errors import StepError
from dagu_worker.steps.git.options import Remove
from dagu_worker.steps.git.program import Git, is_vacant, locked, reason_of


class Added(NamedTuple):
    path: str
    branch: str
    commit: str
    worktree_created: bool
    branch_created: bool


class Removed(NamedTuple):
    path: str
    branch: str
    worktree_removed: bool
    branch_deleted: bool


@dataclass(frozen=True)
class Worktree:
    path: str  # With no symlink in it.
    branch: str  # Empty if its HEAD is detached.
    is_primary: bool
    is_stale: bool
    lock: str | None

    @property
    def is_unfinished(self) -> bool:
        """Git holds this lock while it writes the files, and so leaves it if it is killed."""
        return self.lock == "initializing"


@dataclass(frozen=True)
class Repository:
    root: str
    git: Git  # In the root, whose HEAD counts.
    common: Git  # In the directory that all worktrees share, which outlives any of them.
    worktrees: tuple[Worktree, ...]

    async def at(self, path: str) -> Worktree | None:
        real = await asyncio.to_thread(os.path.realpath, path)
        return next((each for each in self.worktrees if each.path == real), None)

    def on(self, branch: str | None) -> list[Worktree]:
        return [each for each in self.worktrees if each.branch == branch]

    def absolute(self, path: str) -> str:
        if "\n" in path or "\0" in path:
            raise StepError("a worktree's path cannot hold a line break or a NUL character")
        return os.path.normpath(os.path.join(self.root, os.path.expanduser(path)))

    async def tip_of(self, branch: str) -> str:
        """Empty if there is no such branch."""
        if branch in ("HEAD", "@") or not await self.git.is_name(branch):
            raise StepError(f'"{shorten(branch, 200)}" is not a valid branch name')
        return await self.git.commit_of(f"refs/heads/{branch}")


@asynccontextmanager
async def opened(git: Git, action: str) -> AsyncIterator[Repository]:
    """The repository around the step's directory, which no other worktree action may change meanwhile."""
    cwd = git.environment.cwd
    found = await git.attempt("rev-parse", "--is-bare-repository", "--git-common-dir")
    if found.status:
        raise StepError(f"{action} cannot use the working directory {cwd}: {reason_of(found)}")
    is_bare, _, shared = found.stdout.partition("\n")
    shared = await asyncio.to_thread(os.path.realpath, os.path.join(cwd, shared))
    root = shared if is_bare == "true" else await git.run("rev-parse", "--show-toplevel")
    try:
        async with locked(shared):
            listing = await git.run("worktree", "list", "--porcelain")
            yield Repository(root, git.at(root), git.at(shared), await asyncio.to_thread(_read, listing))
    except StepError as error:
        raise StepError(f"{action} in {root}: {error}") from None


def _read(listing: str) -> tuple[Worktree, ...]:
    worktrees: list[Worktree] = []
    for record in listing.strip("\n").split("\n\n"):
        fields = dict(line.partition(" ")[::2] for line in record.split("\n"))
        path = os.path.realpath(fields.get("worktree", ""))
        branch = fields.get("branch", "").removeprefix("refs/heads/")
        worktrees.append(Worktree(path, branch, not worktrees, not os.path.isdir(path), fields.get("locked")))
    return tuple(worktrees)


async def add(
    repository: Repository, branch: str, path: str | None, base: str | None, *, may_create: bool
) -> Added:
    tip = await repository.tip_of(branch)
    path = repository.absolute(path or f"{repository.root}.worktrees/{branch}")
    if await _is_reusable(repository, branch, path):
        return Added(path, branch, tip, worktree_created=False, branch_created=False)
    if not await asyncio.to_thread(is_vacant, path):
        raise StepError(f'{path} is not an empty directory, nor the worktree of "{branch}"')
    if tip:
        await repository.git.run("worktree", "add", "--quiet", "--", path, branch)
        return Added(path, branch, tip, worktree_created=True, branch_created=False)
    if not may_create:
        raise StepError(f'there is no branch "{branch}"; "create_branch: true" creates it')
    start = await _commit_named(repository.git, base or "HEAD")
    await repository.git.run("worktree", "add", "--quiet", "-b", branch, "--", path, start)
    return Added(path, branch, start, worktree_created=True, branch_created=True)


async def _is_reusable(repository: Repository, branch: str, path: str) -> bool:
    there = await repository.at(path)
    for each in filter(None, (there, *repository.on(branch))):
        if each.is_stale or each.is_unfinished:
            fault = "its directory is gone" if each.is_stale else "it was never finished"
            raise StepError(
                f"the worktree {each.path} is stale: {fault}; git.worktree.remove unregisters it, "
                "and then it can be added again"
            )
        if each.branch != branch:
            raise StepError(f'{path} is already a worktree, and not that of "{branch}"')
        if each.is_primary or each is not there:
            kind = "primary working tree" if each.is_primary else "worktree"
            raise StepError(f'"{branch}" is checked out in the {kind} {each.path}')
        return True
    return False


async def _commit_named(git: Git, base: str) -> str:
    names = [f"refs/{kind}/{base}" for kind in ("heads", "remotes/origin", "tags", "remotes")]
    commit = await git.commit_by_hash(base)
    for name in [base] if base == "HEAD" or base.startswith("refs/") else names:
        commit = commit or await git.commit_of(name)
    if not commit:
        raise StepError(f'the base "{shorten(base, 200)}" is no commit, branch or tag here')
    return commit


async def remove(repository: Repository, options: Remove) -> Removed:
    branch, path = options.branch or "", repository.absolute(options.path) if options.path else ""
    tip = await repository.tip_of(branch) if branch else ""
    target = await _target(repository, options.branch, path)
    if target:
        await _check_removable(repository, target, force=options.force)
    if deletes := options.delete_branch and bool(tip):
        await _check_deletable(repository, target, options, tip)
    if target:
        forces = 2 if target.is_unfinished else int(options.force)
        await repository.common.run("worktree", "remove", *["--force"] * forces, "--", target.path)
        path, branch = path or target.path, target.branch
    if deletes:
        await repository.common.run("branch", "--quiet", "-D", "--", branch)
    return Removed(path, branch, worktree_removed=bool(target), branch_deleted=deletes)


async def _target(repository: Repository, branch: str | None, path: str) -> Worktree | None:
    holders = repository.on(branch)
    if not path:
        return next(iter(holders), None)
    there = await repository.at(path)
    is_registered = there or any(not each.is_primary for each in holders)
    if branch and is_registered and there not in holders:
        raise StepError(f'{path} is not the worktree of "{branch}"')
    return there


async def _check_removable(repository: Repository, target: Worktree, *, force: bool) -> None:
    if target.is_primary:
        raise StepError(f"{target.path} is the primary working tree, which is never removed")
    if target.is_unfinished:
        return
    if target.lock is not None:
        raise StepError(f"{target.path} is locked; `git worktree unlock` frees it")
    status = ("status", "--porcelain", "--untracked-files=normal", "--ignore-submodules=none")
    if not (force or target.is_stale) and await repository.git.at(target.path).run(*status):
        raise StepError(f'{target.path} has changed or untracked files; "force: true" discards them')


async def _check_deletable(
    repository: Repository, target: Worktree | None, options: Remove, tip: str
) -> None:
    if others := [each for each in repository.on(options.branch) if each is not target]:
        raise StepError(f'"{options.branch}" is checked out in {others[0].path}')
    # Seen from its own worktree, any branch is merged.
    git = repository.common if target and target is await repository.at(repository.root) else repository.git
    if not options.force_delete_branch and (await git.attempt("merge-base", "--is-ancestor", tip, "HEAD"))[0]:
        raise StepError(f'"{options.branch}" is not merged into HEAD; "force_delete_branch: true" deletes it')
