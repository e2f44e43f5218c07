"""What steps get from the process that runs them: some of its variables, and a shell."""

import os
import shlex
import shutil

from dagu_common.config import Config
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.runtimes.login_shell import usable_shell

_INHERITED = frozenset(
    {
        *("PATH", "HOME", "USER", "SHELL", "TMPDIR", "LD_LIBRARY_PATH"),
        *("TERM", "EDITOR", "VISUAL", "LANG", "TZ"),
        *("XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_CACHE_HOME"),
        *("DOCKER_HOST", "DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH", "DOCKER_API_VERSION"),
    }
)
_INHERITED_PREFIXES = ("DAGU_", "DAG_", "LC_", "KUBERNETES_")
_CREDENTIALS = ("DAGU_STORE_URL", "DAGU_PEER_TOKEN", "DAGU_AUTH_", "DAGU_NOTIFICATIONS_")
# Set when a step started this process.
_ANOTHER_RUNS = ("DAG_RUN_", "DAG_FAILED_STEP_", "DAG_SCHEDULE_", "DAG_PARAMS_JSON", "DAGU_PARAMS_JSON")


class HostEnvironment:
    def __init__(self, config: Config) -> None:
        self.base_dir = os.path.dirname(config.base_config)
        self.environ = {**os.environ, "SHELL": usable_shell(os.environ.get("SHELL", ""))}
        names = _INHERITED.union(config.env_passthrough)
        prefixes = _INHERITED_PREFIXES + config.env_passthrough_prefixes
        # What `exec` arguments and the `eval` of a condition may fall back on.
        self.readable = {
            name: value
            for name, value in self.environ.items()
            if not name.startswith(_CREDENTIALS + _ANOTHER_RUNS)
        }
        self.inherited = {
            name: value for name, value in self.readable.items() if name in names or name.startswith(prefixes)
        }
        program, *options = shlex.split(config.default_shell) or [self.environ["SHELL"]]
        # Found once, since searching PATH is a good part of what a short step costs.
        self.shell = Shell((shutil.which(program) or program, *options), fail_fast=True)
