"""The keys of `with` for `file.*`."""

import re
from typing import Annotated, Literal

from pydantic import Field

from dagu_common.workflow.fields import Filled, Node, matching
from dagu_worker.steps.folders import Glob

Mode = Annotated[str, matching(re.compile("(0o?)?[0-7]{3,4}"), "be an octal mode such as 0644")]


class Located(Node):
    path: Filled
    """Absolute, from `~`, or from the step's working directory."""


class Changing(Node):
    dry_run: bool = False
    """Check and report, but change nothing."""


class Placing(Changing):
    overwrite: bool = False
    """Replace what is there."""
    create_dirs: bool = False
    """Make the folders above it that are missing."""


class Stat(Located):
    missing_ok: bool = False
    """Succeed, with `exists` false, if nothing is there."""
    follow_symlinks: bool = False
    """Describe what a link leads to."""


class Read(Located):
    format: Literal["raw", "json"] = "raw"
    """With `json`, an object that has the file's details and its `content`: UTF-8, of 16 MiB at most."""
    max_bytes: Annotated[int, Field(ge=0)] = 0
    """Fail if the file is larger. 0 is no limit."""


class Write(Placing, Located):
    content: str
    """The text."""
    mode: Mode | None = None
    """The permissions. Without it a new file has `0600`, and one that is replaced keeps its own."""
    atomic: bool = True
    """Replace it all at once. With false it is rewritten in place."""


class Ends(Node):
    source: Filled
    """A file, link or folder."""
    destination: Filled
    """Its new path, not the folder to put it in."""
    recursive: bool = False
    """Needed for a folder."""


class Move(Placing, Ends):
    pass


class Copy(Move):
    follow_symlinks: bool = False
    """If `source` is a link, copy what it leads to. Links inside a folder stay links."""


class Delete(Changing, Located):
    recursive: bool = False
    """Needed for a folder."""
    missing_ok: bool = False
    """Succeed if nothing is there."""


class Mkdir(Changing, Located):
    mode: Mode = "0750"
    """The permissions of the folders that are made."""


class List(Located):
    recursive: bool = False
    """Look in its subfolders too."""
    include_dirs: bool = False
    """List folders as well."""
    pattern: Glob = ""
    """A glob that each path, from the listed folder, must match."""
