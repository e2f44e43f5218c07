"""Running servers and workers as an ordinary user, as people do, even when the tests run as root."""

import os
import shlex
import tempfile
from pathlib import Path

IS_ROOT = os.geteuid() == 0
UID = 65534 if IS_ROOT else os.geteuid()
AS_USER = ["setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups"] if IS_ROOT else []
# Root's Python and checkout may be where no other user can read.
AS_READING_USER = (
    [*AS_USER, "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"] if IS_ROOT else []
)


def own_folder(prefix):
    folder = Path(tempfile.mkdtemp(prefix=f"dagu-test-{prefix}-"))
    folder.chmod(0o755)
    return give(folder)


def give(folder):
    for path in (folder, *folder.rglob("*")) if IS_ROOT else ():
        os.lchown(path, UID, UID)
    return folder


def seeing(files):
    """A command's prefix, with which it alone sees these files in place of the system's."""
    mounts = [shlex.join(["mount", "--bind", str(own), system]) for system, own in files.items()]
    return ["unshare", "--mount", "sh", "-ec", "; ".join([*mounts, 'exec "$@"']), "sh"] if IS_ROOT else []
