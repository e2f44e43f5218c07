"""Reading settings from their three sources."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from dagu_common.config.notifications import check_routes
from dagu_common.config.service_links import is_service_address
from dagu_common.config.setting import Setting
from dagu_common.config.settings import Config
from dagu_common.errors import InvalidError
from dagu_common.text import did_you_mean, read_text, shorten, snake_case

MAX_FILE_BYTES = 2 << 20
_MAX_HINTS = 100  # Each takes a search.
_Found = dict[str, tuple[Any, str]]  # By key: the value as written, and where.


def load_config(
    flags: Mapping[str, str] | None = None,
    environ: Mapping[str, str] = os.environ,
    *,
    home: str = "",
    file: str = "",
) -> Config:
    """`flags` are keyed like the config file. `home` and `file` override DAGU_HOME and DAGU_CONFIG."""
    warnings: list[str] = []
    config = Config(_homes(home or environ.get("DAGU_HOME", ""), environ, warnings))
    config.warnings += warnings
    file = file or environ.get("DAGU_CONFIG", "")
    config.file = file or os.path.join(config.homes["config"], "config.yaml")
    found = _read_file(config.file, config.warnings) if file or os.path.exists(config.file) else {}
    for setting in Config.settings():
        candidates = list(_candidates(setting, flags or {}, environ, found))
        for name, _, origin in candidates:
            if name in setting.deprecated:
                config.warnings.append(f"{origin} is deprecated; use {setting.key}")
        if candidates:
            _, value, origin = min(candidates, key=lambda candidate: candidate[0] in setting.deprecated)
            try:
                config.values[setting.key] = setting.kind.parse(value)
            except ValueError as error:
                raise InvalidError(f"{origin}: {error}") from None
            config.origins[setting.key] = origin
    try:
        check_routes(config.routes, config.channels)
    except ValueError as error:
        raise InvalidError(f"{config.origins[Config.routes.key]}: {error}") from None
    if config.proc_stale <= min(config.proc_heartbeat, config.proc_sync):
        config.warnings.append("proc.stale_threshold should be well above proc.heartbeat_interval")
    return config


def _candidates(
    setting: Setting[Any], flags: Mapping[str, str], environ: Mapping[str, str], found: _Found
) -> Iterator[tuple[str, Any, str]]:
    """Each name that a setting was given under, with the value and its origin, strongest first."""
    if setting.key in flags:
        yield setting.flags[0], flags[setting.key], setting.flags[0]
    for name in setting.variables:
        if environ.get(name) and not is_service_address(name, environ[name]):
            yield name, environ[name], name
    for key in setting.keys:
        if key in found:
            value, origin = found[key]
            yield key, value, origin


def _homes(home: str, environ: Mapping[str, str], warnings: list[str]) -> dict[str, str]:
    user = environ.get("HOME") or os.path.expanduser("~")
    if user == "~" and not home:  # The user id has no account, as is common in containers.
        user = os.getcwd()
        if not environ.get("XDG_DATA_HOME"):
            warnings.append(f"there is no home directory, so {user} stands in for it; set DAGU_HOME or HOME")
    if not home and os.path.isdir(legacy := os.path.join(user, ".dagu")):
        home = legacy
    if home:
        return dict.fromkeys(("config", "state"), os.path.abspath(os.path.expanduser(home)))
    return {
        "config": os.path.join(environ.get("XDG_CONFIG_HOME") or os.path.join(user, ".config"), "dagu"),
        "state": os.path.join(environ.get("XDG_DATA_HOME") or os.path.join(user, ".local", "share"), "dagu"),
    }


def _read_file(path: str, warnings: list[str]) -> _Found:
    from dagu_common import yamltree

    known = {key for setting in Config.settings() for key in setting.keys}

    def walk(node: dict[str, Any], prefix: str) -> Iterator[tuple[str, tuple[Any, str]]]:
        for name, value in node.items():
            key, mark = prefix + snake_case(name), yamltree.mark_of(name)
            is_section = any(each.startswith(f"{key}.") for each in known)
            if key not in known and not is_section:
                hint = did_you_mean(key, known) if len(warnings) < _MAX_HINTS else ""
                warnings.append(f'{mark}: unknown setting "{shorten(key, 100)}" has no effect{hint}')
            elif value is None:
                continue
            elif key in known:
                yield key, (value, f"{mark}: {key}")
            elif isinstance(value, dict):
                yield from walk(value, f"{key}.")
            else:
                raise InvalidError(f'{mark}: "{key}" must be a map of settings')

    found: _Found = {}
    for document in yamltree.parse(read_text(path, MAX_FILE_BYTES), path):
        if document is not None and not isinstance(document, dict):
            raise InvalidError(f"{yamltree.mark_of(document)}: a config file must be a map of settings")
        for key, (value, origin) in walk(document or {}, ""):
            if key in found:
                raise InvalidError(f'{origin.removesuffix(key)}"{key}" is set twice')
            found[key] = value, origin
    return found
