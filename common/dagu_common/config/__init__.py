"""Settings, from a flag, a `DAGU_*` variable, config.yaml or the default, in that order."""

from dagu_common.config.settings import Config
from dagu_common.config.sources import load_config

__all__ = ["Config", "load_config"]
