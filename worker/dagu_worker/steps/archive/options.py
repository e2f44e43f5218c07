"""The keys of `with` for `archive.*`."""

from typing import Annotated

from pydantic import AfterValidator, Field

from dagu_common.files.paths import parts_of
from dagu_common.workflow.fields import Count, Filled, Node, listed, shaped
from dagu_worker.steps.archive.formats import checked_name, checked_writable
from dagu_worker.steps.folders import Glob, glob_matches

Globs = Annotated[tuple[Glob, ...], Field(max_length=1000), shaped(listed, str | list[str])]


class Shared(Node):
    """Dagu has one set of keys for the three actions, so each accepts those that it has no use for."""

    source: Filled
    """The archive."""
    destination: str = ""
    """It has no effect here."""
    format: Annotated[str, AfterValidator(checked_name)] = ""
    """Such as `zip`, `tar.gz` or `gz`. Without it, the file's first bytes decide."""
    include: Globs = ()
    """Globs, of which a path in the archive must match one."""
    exclude: Globs = ()
    """Globs for paths to leave out all the same."""
    strip_components: Count = 0
    """Drop this many folders from the start of each path, and the entries that have no more."""
    preserve_paths: bool = True
    """With false, keep only each file's own name."""
    overwrite: bool = False
    """Replace files that exist."""
    verify_integrity: bool = False
    """Read every entry, so that its checksum is checked."""
    continue_on_error: bool = False
    """Leave out an entry that is refused or cannot be read, name it under `errors`, and succeed."""
    dry_run: bool = False
    """Check and count, but write nothing."""
    password: str = ""
    """For reading a 7z archive, or a ZIP with the old ZipCrypto encryption."""
    compression_level: Annotated[int, Field(ge=-1, le=9)] = -1
    """For making gzip and bzip2: from 0, the fastest, to 9. -1 is the format's usual level."""
    follow_symlinks: bool = False
    """When making an archive, store what a link leads to."""

    def selects(self, *spellings: str) -> bool:
        """Whether to take an entry that has any of these paths."""

        def matched(patterns: tuple[str, ...]) -> bool:
            return any(glob_matches(path, pattern) for pattern in patterns for path in spellings)

        return (not self.include or matched(self.include)) and not matched(self.exclude)

    def renamed(self, path: str, is_folder: bool) -> str:
        """The path that an entry gets, or nothing if none is left."""
        parts = parts_of(path)[self.strip_components :]
        return "/".join(parts if self.preserve_paths else [] if is_folder else parts[-1:])


class List(Shared):
    max_entries: Count = 100_000
    """Fail if the archive has more entries. 0 is no limit."""


class Extract(List):
    destination: Filled = "."
    """The folder to extract into. It is made if it is missing."""
    max_bytes: Annotated[int, Field(ge=0)] = 10 << 30
    """Fail if the extracted files come to more. The default is 10 GiB, and 0 is no limit."""


class Create(Shared):
    source: Filled
    """A file or folder. A folder's name starts each path, unless it is written as `folder/.`."""
    destination: Filled
    """The archive to make. Missing folders are made."""
    format: Annotated[str, AfterValidator(checked_writable)] = ""
    """Such as `zip`, `tar.gz` or `gz`. Without it, the ending of `destination` decides."""
