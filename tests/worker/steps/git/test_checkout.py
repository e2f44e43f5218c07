import getpass
import json
import os
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from dagu_common.protocol.states import State
from tests.support.action_results import assert_errors, steps
from tests.support.git import GitServer, commit, git, repository
from tests.support.servers import WebServer
from tests.support.waiting import free_port, is_listening, wait_for

PASSWORD = "p4ss/w@rd %s$x"
HERE = "working_dir: $HERE\n"


@pytest.fixture
def commits(tmp_path):
    return repository(tmp_path / "origin")


def checkout(path, options="", source="origin"):
    return f"git.checkout | repository: '{source}', path: {path}, {options}"


def results(ran, *names):
    return [json.loads(ran.out(name)) for name in names]


@pytest.mark.long
def test_a_checkout_is_cloned_once_and_then_follows_the_default_branch(run, commits):
    dag = HERE + steps(get=checkout("a/app"), use="run | echo ${steps.get.outputs.commit} $(cat a/app/file)")
    first = run(dag)
    newer = commit(run.here / "origin", "three")
    [second], [third] = results(run(dag), "get"), results(run(dag), "get")

    assert first.out("use") == f"{commits['two']} two\n"
    fixed = {"operation": "checkout", "path": f"{run.here}/a/app", "ref": "HEAD"}
    assert results(first, "get") == [{**fixed, "commit": commits["two"], "cloned": True, "changed": True}]
    assert second == {**fixed, "commit": newer, "cloned": False, "changed": True}
    assert (third["changed"], run.lines("a/app/file")) == (False, ["three"])


@pytest.mark.long
@pytest.mark.parametrize("depth", [0, 1])
def test_a_ref_is_a_branch_a_tag_a_remote_ref_or_a_commit(run, commits, depth):
    git(run.here / "origin", "update-ref", "refs/pull/7/head", commits["side"])
    git(run.here / "origin", "branch", commits["one"], "main")  # It must not stand in for that commit.
    refs = {
        "side/line": "side",
        "v1": "one",
        "origin/main": "two",
        "refs/pull/7/head": "side",
        commits["one"]: "one",
        commits["side"][:9]: "side",
        "refs/remotes/origin/main": "two",
    }
    wanted = {
        f"{kind}{number}": checkout(path, f"ref: '{ref}', depth: {depth}")
        for number, ref in enumerate(refs)
        for kind, path in (("fresh", f"new{number}"), ("again", "same"))
    }
    ran = run(HERE + steps(**wanted))

    assert_errors(ran)
    assert [each["commit"] for each in results(ran, *wanted)] == [
        commits[name] for name in refs.values() for _ in range(2)
    ]
    assert git(run.here / "new0", "rev-list", "--count", "HEAD") == ("1" if depth else "2")


@pytest.mark.long
def test_a_checkout_follows_a_rewritten_remote_and_deepens_when_depth_is_dropped(run, commits):
    origin = run.here / "origin"
    assert_errors(
        run(HERE + steps(a=checkout("app", "ref: side/line, depth: 1"), b=checkout("app", "ref: v1")))
    )
    git(run.here / "app", "tag", "mine")
    git(origin, "tag", "-f", "v1", "main")
    git(origin, "branch", "-m", "side/line", "side")

    ran = run(HERE + steps(tag=checkout("app", "ref: v1"), branch=checkout("app", "ref: side")))

    assert [each["commit"] for each in results(ran, "tag", "branch")] == [commits["two"], commits["side"]]
    assert git(run.here / "app", "rev-list", "--count", "HEAD") == "2"
    assert git(run.here / "app", "tag").split() == ["mine", "v1"]


@pytest.mark.long
def test_nothing_is_overwritten_without_force_and_no_value_is_an_option(run, commits):
    repository(run.here / "other")
    ran = run(
        HERE
        + steps(
            first=checkout("app"),
            edit="run | echo mine >app/file; mkdir full; touch app/new full/kept",
            dirty=checkout("app", "ref: v1"),
            kept="run | cat app/file",
            forced=checkout("app", "ref: v1, force: true"),
            elsewhere=checkout("app", "force: true", source="other"),
            full=checkout("full", "force: true"),
            no_ref=checkout("none", "ref: mian"),
            unset=checkout("none", "ref: '${params.absent}'"),
            option=checkout("none", "ref: '--upload-pack=touch ran'"),
            address=checkout("none", source="--upload-pack=touch ran:x"),
            dashed=checkout("--bare"),
            no_git=checkout("none") + " | env: {PATH: /nowhere}",
        )
    )

    assert_errors(
        ran,
        dirty='has local changes; "force: true" discards them',
        elsewhere=f"is {run.here}/origin, not {run.here}/other",
        full="is not empty, and is not a Git repository",
        no_ref='has no branch or tag "mian"',
        unset="${params.absent} in ref has no value",
        option="is not the name of a branch",
        address='cannot start with "-"',
        no_git="install Git",
    )
    assert (ran.out("kept"), run.lines("app/file"), run.lines("--bare/file")) == ("mine\n", ["one"], ["two"])
    assert sorted(os.listdir(run.here)) == ["--bare", "app", "full", "origin", "other"]
    assert (run.here / "app/new").exists() and os.listdir(run.here / "full") == ["kept"]


@pytest.mark.long
def test_a_password_reaches_its_server_and_no_argument_file_log_or_other_server(run, commits):
    (run.here / "gitconfig").write_text(f"[credential]\nhelper = store --file {run.here}/stored\n")
    top = HERE + "env: {GIT_CONFIG_GLOBAL: $HERE/gitconfig, GIT_TRACE: $HERE/trace}\n"
    written = PASSWORD.replace("$", r"\$")
    with GitServer(run.here / "origin", PASSWORD) as server, WebServer() as front:
        url = server.repository
        front.routes["/info/refs"] = (302, {"Location": f"{url}/info/refs?service=git-upload-pack"}, b"")
        ran = run(
            top
            + steps(
                token=checkout("a", f"token: '{written}', depth: 1", url),
                password=checkout("b", f"username: deploy, password: '{written}'", url),
                in_url=checkout("c", "", url.replace("//", "//me:p4ss%2Fw%40rd%20%25s%24x@")),
                unescaped=checkout("d", "", url.replace("//", "//me:p4ss/word@")),
                wrong=checkout("d", "password: p4ss-wrong", url),
                none=checkout("d", "", url),
                redirected=checkout("d", f"token: '{written}'", front.url),
            )
        )

    refused = "could not read Username"
    assert_errors(
        ran, unescaped="not of the form", wrong="Authentication failed", none=refused, redirected=refused
    )
    assert server.users == {"x-access-token", "deploy", "me"}
    assert [run.lines(f"{name}/file") for name in "abc"] == [["two"]] * 3
    assert "git-remote-http" in (run.here / "trace").read_text()
    assert [path for path in run.here.rglob("*") if path.is_file() and b"p4ss" in path.read_bytes()] == []
    assert "p4ss" not in str(ran.found.status) + "".join(ran.out(name, "stderr") for name in ran.steps)


@pytest.mark.long
def test_a_stop_ends_a_clone_and_the_next_run_finishes_it(run, commits):
    reached, released = threading.Event(), threading.Event()
    with GitServer(run.here / "origin", "") as server:

        def stall(handler):
            if not reached.is_set() and b"want " in server.requests[-1].body:
                reached.set()
                released.wait(60)
            else:
                server.serve(handler)

        server.routes["/app.git/git-upload-pack"] = stall
        dag = HERE + steps(get=checkout("app", source=server.repository))
        started = run.start(dag)
        assert reached.wait(60)
        assert run.stop(*started).state == State.ABORTED
        released.set()

        assert results(run(dag), "get")[0]["commit"] == commits["two"]


@pytest.fixture
def ssh_port(tmp_path):
    """A server that takes `key`, whose passphrase is "open sesame"."""
    program, port = shutil.which("sshd") or shutil.which("sshd", path="/usr/sbin"), free_port()
    assert program, "OpenSSH is not installed; on Debian, the package is openssh-server"
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    for name, passphrase in (("host", ""), ("key", "open sesame")):
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", passphrase, "-f", tmp_path / name], check=True)
    (tmp_path / "known").write_text(f"[127.0.0.1]:{port} {(tmp_path / 'host.pub').read_text()}")
    settings = ["ListenAddress=127.0.0.1", "PidFile=none", "StrictModes=no", "PasswordAuthentication=no"]
    settings += [f"AuthorizedKeysFile={tmp_path}/key.pub", f"HostKey={tmp_path}/host", f"Port={port}"]
    with subprocess.Popen([program, "-D", "-f", "none", *(f"-o{each}" for each in settings)]) as server:
        try:
            wait_for(lambda: is_listening(port))
            yield port
        finally:
            server.kill()


@pytest.mark.long
def test_an_encrypted_key_opens_a_repository_on_a_known_host(run, commits, ssh_port):
    url = f"ssh://127.0.0.1:{ssh_port}$HERE/origin"

    def over_ssh(passphrase, key="key", hosts="known"):
        options = f"username: {getpass.getuser()}, ssh_key_path: {key}, ssh_passphrase: '{passphrase}'"
        ssh = f"ssh -F none -o IdentityAgent=none -o UserKnownHostsFile=$HERE/{hosts}"
        return checkout("app", options, url) + f" | env: {{GIT_SSH_COMMAND: {ssh}}}"

    ran = run(
        HERE
        + steps(
            right=over_ssh("open sesame"),
            wrong=over_ssh("shut"),
            none=over_ssh(""),
            no_key=over_ssh("", key="absent"),
            stranger=over_ssh("open sesame", hosts="nobody"),
        )
    )

    denied = "Permission denied"
    assert_errors(ran, wrong=denied, none=denied, no_key="cannot read the key", stranger="Host key verif")
    assert run.lines("app/file") == ["two"]
