"""The program's own log: one line an event on stderr, as logfmt or JSON."""

import json
import logging
import sys

from dagu_common.clock import to_datetime

_logger = logging.getLogger("dagu")


def debug(message: str, **fields: object) -> None:
    _logger.debug(message, extra={"fields": fields})


def info(message: str, **fields: object) -> None:
    _logger.info(message, extra={"fields": fields})


def warning(message: str, **fields: object) -> None:
    _logger.warning(message, extra={"fields": fields})


def error(message: str, **fields: object) -> None:
    _logger.error(message, extra={"fields": fields})


def bug(message: str, **fields: object) -> None:
    """Report the exception being handled, which nothing expected, with its traceback."""
    _logger.error(message, extra={"fields": fields}, exc_info=sys.exception())


def configure(style: str, level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=style == "json"))
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    _logger.setLevel(level)


def current_level() -> int:
    return _logger.level


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = to_datetime(int(record.created * 1000)).isoformat(timespec="milliseconds")[:-6] + "Z"
        level = "WARN" if record.levelno == logging.WARNING else record.levelname
        fields = {"msg": record.getMessage(), **getattr(record, "fields", {})}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps({"time": time, "level": level, **fields}, default=str)
        pairs = (
            f"{key}={json.dumps(value, default=str, ensure_ascii=False)}" for key, value in fields.items()
        )
        return f"time={time} level={level} {' '.join(pairs)}"
