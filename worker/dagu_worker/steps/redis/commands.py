"""From a step's options to the words of a command. Each value stays one word, whatever it holds."""

from dataclasses import dataclass
from typing import Any

from dagu_worker.errors import StepError
from dagu_worker.steps.redis.options import Arguments

SCANS = ("SCAN", "HSCAN", "SSCAN", "ZSCAN")

# The order of a command's arguments. `a|b` needs one of the two, `a?` may be left out, `a=x` has a
# default, `WORD:a` is sent after that word if it is given, and anything else is sent as it is.
_USUAL = "key? keys? field? start? stop? score? fields? value? count? values?"
_LAYOUTS = {
    name: layout
    for names, layout in {
        "SET": "key value EX:ttl NX:nx XX:xx values?",
        "SETEX": "key ttl value",
        "GETEX": "key EX:ttl values?",
        "EXPIRE": "key ttl|value NX:nx XX:xx values?",
        "KEYS": "match=*",
        "SCAN": "0 MATCH:match COUNT:count values?",
        "HSCAN SSCAN ZSCAN": "key 0 MATCH:match COUNT:count values?",
        "XADD": "key value=* fields|values",
        "LRANGE GETRANGE": "key start=0 stop=-1",
        "LTRIM ZREMRANGEBYRANK": "key start stop",
        "BLPOP BRPOP BZPOPMIN BZPOPMAX": "key? keys? value=0",
        "ZREMRANGEBYSCORE": "key min|start max|stop",
        "LREM": "key count=0 value",
        "ZADD": "key NX:nx XX:xx score? value? values?",
        "ZRANGE ZREVRANGE": "key start=0 stop=-1 values? WITHSCORES:with_scores",
        "ZRANGEBYSCORE ZCOUNT": "key min|start=-inf max|stop=+inf values? WITHSCORES:with_scores",
        "ZREVRANGEBYSCORE": "key max|start=+inf min|stop=-inf values? WITHSCORES:with_scores",
        "ZRANDMEMBER": "key count? WITHSCORES:with_scores",
    }.items()
    for name in names.split()
}
# After these, a connection no longer gives one reply to one command.
_REFUSED = {
    **dict.fromkeys(("SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE", "MONITOR", "SYNC", "PSYNC"), "it never ends"),
    **dict.fromkeys(("MULTI", "EXEC", "DISCARD"), 'use "pipeline" with "multi: true"'),
    **dict.fromkeys(("HELLO", "CLIENT REPLY"), "it changes how the server replies"),
}


@dataclass(frozen=True)
class Command:
    words: tuple[str, ...]
    with_scores: bool = False
    unused: tuple[str, ...] = ()  # Options that were given, and mean nothing to it.

    @property
    def name(self) -> str:
        return self.words[0]

    def at_cursor(self, cursor: str) -> "Command":
        place = 1 if self.name == "SCAN" else 2
        return Command((*self.words[:place], cursor, *self.words[place + 1 :]))


def command(*words: str) -> Command:
    return Command(words)


def build(name: str, arguments: Arguments) -> Command:
    name = name.upper()
    if name in _REFUSED:
        raise StepError(f"{name} cannot be a step's command: {_REFUSED[name]}")
    given = given_in(arguments)
    if name in ("SET", "GETEX") and not arguments.ttl:
        given.pop("ttl", None)
    if name == "KEYS" and "match" not in given and "key" in given:
        given["match"] = given.pop("key")
    words = name.split()
    if set(given) == {"values"}:  # The author has spelt out every argument.
        return Command((*words, *arguments.values))
    for part in _LAYOUTS.get(name, _USUAL).split():
        words += _take(part, given, name)
    return Command(tuple(words), arguments.with_scores and "with_scores" not in given, tuple(given))


def given_in(arguments: Arguments) -> dict[str, Any]:
    values = {key: getattr(arguments, key) for key in Arguments.model_fields}
    return {key: each for key, each in values.items() if each is not False and each not in (None, (), {})}


def _take(part: str, given: dict[str, Any], name: str) -> list[str]:
    word, _, choices = part.rpartition(":")
    choices, _, default = choices.partition("=")
    keys = choices.removesuffix("?").split("|")
    if keys[0] not in Arguments.model_fields:
        return [part]
    if key := next((each for each in keys if each in given), None):
        return [word] * bool(word) + _words(given.pop(key))
    if default or word or part.endswith("?"):
        return [default] * bool(default)
    raise StepError(f'{name} needs "{keys[0]}"')


def _words(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [word for pair in value.items() for word in pair]
    return [] if value is True else list(value) if isinstance(value, tuple) else [str(value)]
