"""A repository's address, and the credentials for it.

A credential reaches Git in a variable, which only its own user can read. It is in no argument and no file.
"""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, open_regular
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.git.options import Checkout
from dagu_worker.steps.git.program import Git
from dagu_worker.steps.user_files import absolute

_HTTP = re.compile(r"(?i)(https?://)(?:([^/]*)@)?([\w.-]+(?::\d+)?|\[[\da-f:.]+\](?::\d+)?)(/.*)?")
_HELPER = (
    '!f() { test "$1" != get || printf "username=%s\\npassword=%s\\n" '
    '"$DAGU_GIT_USERNAME" "$DAGU_GIT_PASSWORD"; }; f'
)
# ssh also asks this program whether to trust a host, and for the account's password.
_ASKPASS = """#!/bin/sh
case "$1" in "Enter passphrase"*) printf '%s\\n' "$DAGU_GIT_PASSWORD";; *) exit 1;; esac
"""
_PROXIES = ("http_proxy", "https_proxy", "all_proxy", "no_proxy")
_FROM_THE_WORKER = ("SSH_AUTH_SOCK", "GIT_SSL_CAINFO", *_PROXIES, *map(str.upper, _PROXIES))


@dataclass(frozen=True)
class Remote:
    url: str  # With no password in it.
    server: str = ""  # The scheme, host and port of an HTTP URL.
    username: str = ""
    password: str = field(default="", repr=False)

    def is_at(self, url: str) -> bool:
        return _comparable(url) == _comparable(self.url)


def remote_of(context: StepContext, options: Checkout) -> Remote:
    url = options.repository.strip()
    if re.search(r"[\x00-\x1f]", url):
        raise StepError("repository holds a line break or another control character")
    if url.lower().startswith(("http://", "https://")):
        return _over_http(url, options)
    if re.match(r"[^/]*://[^/@]*:[^/]*@", url):
        raise StepError("only an http:// or https:// repository can have a password in its URL")
    if ":" not in url.partition("/")[0]:
        url = os.path.abspath(absolute(context, url, "repository"))
    elif url.startswith("-"):
        raise StepError('repository cannot start with "-"')
    return Remote(url, username=options.username)


def _over_http(url: str, options: Checkout) -> Remote:
    if not (parts := _HTTP.fullmatch(url)) or re.match(r"[^/]*//[^/@]*:[^/@]*/.*@", url):
        raise StepError(
            "repository is not of the form https://host/path; "
            'give a password as "password", or write its / and @ as %2F and %40'
        )
    scheme, login, host, path = parts.groups("")
    user, _, password = (unquote(each) for each in login.partition(":"))
    # A secret read from a file usually ends in a newline.
    password = options.token.strip() or options.password.strip("\r\n") or password
    user = options.username or user or ("x-access-token" if options.token else "git" if password else "")
    if re.search(r"[\0\r\n]", user + password):
        raise StepError("a username, password or token must be one line")
    return Remote(scheme + host + path, scheme + host, user, password)


def without_login(url: str) -> str:
    return re.sub(r"^([^/]*://)[^/]*@", r"\1", url)


def _comparable(url: str) -> str:
    url = os.path.normpath(url) if url.startswith("/") else without_login(url)
    return url.rstrip("/").removesuffix(".git").rstrip("/")


@contextmanager
def authenticated(git: Git, context: StepContext, remote: Remote, options: Checkout) -> Iterator[Git]:
    own, host = context.environment.scope.variables, context.environment.host.environ
    variables = {name: host[name] for name in _FROM_THE_WORKER if name in host and name not in own}
    settings: tuple[str, ...] = ()
    if remote.server and remote.password:
        # The first drops the machine's own helpers, which would store it. The second is for one server,
        # and so not for another that it redirects to.
        settings = ("credential.helper=", f"credential.{remote.server}.helper={_HELPER}")
    elif remote.server and remote.username:  # It may be a token. If not, the machine's helpers come first.
        settings = (f"credential.{remote.server}.helper={_HELPER}",)
    elif not remote.server and (words := _ssh_options(context, remote, options)):
        variables["GIT_SSH_COMMAND"] = f"{own.get('GIT_SSH_COMMAND') or 'ssh'} {shlex.join(words)}"
    if settings:
        variables |= {"DAGU_GIT_USERNAME": remote.username, "DAGU_GIT_PASSWORD": remote.password}
    if remote.server or not options.ssh_passphrase:
        yield replace(git, settings=settings, variables=variables)
        return
    with context.environment.runtime.temporary_file(_ASKPASS, "askpass") as program:
        with explained(program, "prepare"):
            os.chmod(program, 0o700)
        variables |= {"SSH_ASKPASS": program, "SSH_ASKPASS_REQUIRE": "force"}
        yield replace(git, variables={**variables, "DAGU_GIT_PASSWORD": options.ssh_passphrase.strip("\r\n")})


def _ssh_options(context: StepContext, remote: Remote, options: Checkout) -> list[str]:
    words = []
    if options.ssh_key_path:
        key = absolute(context, options.ssh_key_path, "ssh_key_path")
        open_regular(key, "read the key").close()  # ssh would only warn, and go on to other keys.
        words += ["-i", key, "-o", "IdentitiesOnly=yes"]
    names_user = re.match(r"([^/]*://)?[^/:]*@", remote.url)
    if not names_user and (remote.username or options.ssh_key_path):
        words += ["-l", remote.username or "git"]
    return words
