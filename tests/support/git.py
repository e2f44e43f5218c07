"""Real Git repositories, and Git's own HTTP server behind a password."""

import base64
import os
import subprocess

from tests.support.servers import WebServer

_ALONE = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "PATH": os.environ["PATH"]}


def git(directory, *arguments):
    command = ["git", "-C", directory, "-c", "user.name=Test", "-c", "user.email=test@example.test"]
    done = subprocess.run([*command, *arguments], env=_ALONE, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def commit(directory, text):
    """One that sets the text of `file`."""
    (directory / "file").write_text(text)
    git(directory, "add", "file")
    git(directory, "commit", "-m", text)
    return git(directory, "rev-parse", "HEAD")


def repository(directory):
    """`file` is "one" at the tag v1, "two" on main, and "side" on side/line. Returns those commits."""
    directory.mkdir()
    git(directory, "init", "--initial-branch=main")
    commits = {"one": commit(directory, "one")}
    git(directory, "tag", "-a", "-m", "first", "v1")
    git(directory, "checkout", "-b", "side/line")
    commits["side"] = commit(directory, "side")
    git(directory, "checkout", "main")
    return {**commits, "two": commit(directory, "two")}


class GitServer(WebServer):
    """It serves one repository, at `.repository`, to whoever has the password."""

    def __init__(self, directory, password):
        super().__init__()
        self._directory, self._password, self.users = directory, password, set()
        self.repository = f"{self.url}/app.git"
        self.routes = dict.fromkeys(("/app.git/info/refs", "/app.git/git-upload-pack"), self.serve)

    def serve(self, handler):
        login = base64.b64decode(handler.headers.get("Authorization", "").removeprefix("Basic ")).decode()
        user, _, password = login.partition(":")
        if password != self._password:
            handler.begin(401, {"WWW-Authenticate": 'Basic realm="git"', "Content-Length": 0})
            return
        self.users.add(user)
        path, _, query = handler.path.removeprefix("/app.git").partition("?")
        variables = {
            "GIT_PROJECT_ROOT": str(self._directory),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": handler.headers.get("Git-Protocol", ""),
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "REQUEST_METHOD": handler.command,
            "CONTENT_TYPE": handler.headers.get("Content-Type", ""),
        }
        sent = next(each.body for each in self.requests if each.headers is handler.headers)
        answer = subprocess.check_output(["git", "http-backend"], input=sent, env=_ALONE | variables)
        head, _, body = answer.partition(b"\r\n\r\n")
        handler.begin(200, dict(line.split(": ", 1) for line in head.decode().split("\r\n")))
        handler.wfile.write(body)
