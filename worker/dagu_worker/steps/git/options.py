"""The `with` of the three Git actions."""

from typing import Self

from pydantic import model_validator

from dagu_common.workflow.fields import Count, Filled, Node


class Checkout(Node):
    repository: Filled
    """A URL, `user@host:path`, or the path of a local repository."""
    path: Filled
    """Where the checkout goes: a new or empty directory, or an earlier checkout of the same repository."""
    ref: str = ""
    """A branch, a tag, a full ref such as `refs/pull/7/head`, or a commit. Without it, the remote's default
    branch."""
    depth: Count = 0
    """How many commits of history to fetch; 0 is all."""
    force: bool = False
    """Discard changes to tracked files. Otherwise they fail the step."""
    token: str = ""
    """An access token, for HTTP or HTTPS. It excludes `username` and `password`."""
    username: str = ""
    """The user for `password`, or for SSH if the URL names none. With a password or a key it defaults to
    `git`."""
    password: str = ""
    """A password, for HTTP or HTTPS."""
    ssh_key_path: str = ""
    """A private key's file. It excludes `token` and `password`."""
    ssh_passphrase: str = ""
    """The passphrase of that key. It needs OpenSSH 8.4 or later."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.token and (self.username or self.password):
            raise ValueError('"token" cannot be used with "username" or "password"')
        if self.ssh_key_path and (self.token or self.password):
            raise ValueError('"ssh_key_path" cannot be used with "token" or "password"')
        if self.ssh_passphrase and not self.ssh_key_path:
            raise ValueError('"ssh_passphrase" needs "ssh_key_path"')
        return self


class Add(Node):
    branch: Filled | None = None
    """The local branch. Without it, one under `dagu/` is made for this run and step."""
    path: Filled | None = None
    """The worktree's directory, from the repository's root. Without it, `<root>.worktrees/<branch>`."""
    create_branch: bool = False
    """Create `branch` if it does not exist."""
    base: Filled | None = None
    """Where a new branch starts: a commit, a local branch, a branch of `origin` or a tag, in that order.
    Without it, `HEAD`."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.branch and self.base and not self.create_branch:
            raise ValueError('with "branch", "base" needs "create_branch: true"')
        return self


class Remove(Node):
    branch: Filled | None = None
    """The branch whose worktree is removed."""
    path: Filled | None = None
    """The worktree's directory, from the repository's root. With `branch`, both must name one worktree."""
    force: bool = False
    """Remove it even if it has changed or untracked files."""
    delete_branch: bool = False
    """Delete `branch` too, if it is merged into the repository's `HEAD`."""
    force_delete_branch: bool = False
    """With `delete_branch`: delete it even if it is not merged."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if not (self.branch or self.path):
            raise ValueError('"branch" or "path" is required')
        if self.delete_branch and not self.branch:
            raise ValueError('"delete_branch" needs "branch"')
        if self.force_delete_branch and not self.delete_branch:
            raise ValueError('"force_delete_branch" needs "delete_branch: true"')
        return self
