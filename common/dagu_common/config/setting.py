"""One declaration of a setting, which yields its config key, variable, flag and documentation."""

from typing import Any, Generic, Self, TypeVar, overload

from dagu_common.clock import format_duration
from dagu_common.config.kinds import Kind

T = TypeVar("T")


class Setting(Generic[T]):
    """`default` is text, read like any other source; `{config}` and `{state}` name the two homes."""

    def __init__(
        self,
        key: str,
        kind: Kind[T],
        default: str,
        help: str,
        *,
        variables: tuple[str, ...] = (),
        flags: tuple[str, ...] = (),
        older_keys: tuple[str, ...] = (),
        deprecated_key: str = "",
        secret: bool = False,
    ) -> None:
        self.key, self.kind, self.default, self.help = key, kind, default, help
        self.keys = (key, *older_keys)
        self.variables = variables or (_variable(key),)
        self.flags = flags or (f"--{key.replace('_', '-')}",)
        self.secret = secret
        self.deprecated: tuple[str, ...] = ()
        if deprecated_key:
            self.deprecated = (deprecated_key, _variable(deprecated_key))
            self.keys += (deprecated_key,)
            self.variables += (_variable(deprecated_key),)

    @overload
    def __get__(self, config: None, owner: type) -> Self: ...
    @overload
    def __get__(self, config: object, owner: type) -> T: ...
    def __get__(self, config: Any, owner: type) -> Self | T:
        return self if config is None else self.value_in(config)

    def value_in(self, config: Any) -> T:
        if self.key not in config.values:
            config.values[self.key] = self.kind.parse(self.default.format_map(config.homes))
        value: T = config.values[self.key]
        return value

    def shown(self, config: Any) -> object:
        """The value as `dagu config` prints it."""
        value = self.value_in(config)
        if self.secret and value:
            return "*******"
        if self.kind.name == "routes" and isinstance(value, tuple):
            return tuple(f"to {' and '.join(route.to)}" for route in value)
        if self.kind.name == "duration" and isinstance(value, int):
            return format_duration(value)
        return value if isinstance(value, int | tuple | dict) else str(value)


def _variable(key: str) -> str:
    return f"DAGU_{key.upper().replace('.', '_')}"
