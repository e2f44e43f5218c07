"""What only SSH and SFTP have, on real OpenSSH."""

import json
import os
import subprocess

import pytest

from tests.support.accounts import IS_ROOT, give
from tests.support.proxy import Proxy
from tests.support.sshd import PASSWORD
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.long


def on(settings, command="echo $SSH_CONNECTION"):
    return f"steps: [{{ssh: {settings}, run: '{command}'}}]"


def test_a_step_overrides_the_dags_host_and_gets_only_what_is_true_there(far, sshd):
    ran = far(
        f"""
        ssh: {sshd.settings(user="nobody-at-all")}
        secrets:
          - {{name: NAMED, provider: env, key: HOST_SECRET}}
          - {{name: OTHER, provider: env, key: OTHER_SECRET}}
        steps:
          - {{id: refused, run: date}}
          - id: action
            action: ssh.run
            working_dir: $HERE
            with:
              user: {sshd.user}
              command: [pwd, 'echo $NAMED $HOME ${{DAG_RUN_WORK_DIR-unset}}', 'env | grep -c ^OTHER || true']
          - {{id: shell, ssh: {{user: {sshd.user}, shell: bash -o pipefail}}, run: false | true}}
        """
    )
    assert ran.step("refused").error.endswith(f"nobody-at-all@127.0.0.1:{sshd.port}: it refused the key")
    home = sshd.folder if IS_ROOT else os.path.expanduser("~")
    assert (ran.out("action"), ran.step("shell").exit_code) == (f"{far.here}\n******* {home} unset\n0\n", 1)


def test_the_older_spellings_run(far, sshd):
    settings = json.loads(sshd.settings(host=None, ip="127.0.0.1", known_host_file=None, strictHostKey=False))
    step = {"executor": {"type": "ssh", "config": settings}, "command": "echo $SSH_CONNECTION `echo there`"}
    assert far(f"steps: [{json.dumps(step)}]").out().endswith(f" {sshd.port} there\n")


def test_an_unknown_or_changed_host_key_is_refused_by_default(far, sshd):
    (far.here / "changed").write_text(sshd.known_line(sshd.port, "other"))
    for known in (None, far.here / "changed"):
        assert (
            "its host key is not in" in far(on(sshd.settings(known_host_file=known), "touch $HERE/ran")).error
        )
    assert not (far.here / "ran").exists()


@pytest.mark.skipif(not IS_ROOT and not os.environ.get("CI"), reason="only root's sshd can check a password")
def test_a_password_logs_in(far, sshd):
    assert far(on(sshd.settings(key=None, password=PASSWORD))).state == "succeeded"
    assert far(on(sshd.settings(key=None, password="wrong"))).error.endswith("it refused the password")


def test_an_encrypted_key_needs_its_passphrase(far, sshd):
    (key := far.here / "key").write_bytes((sshd.folder / "key").read_bytes())
    key.chmod(0o600)
    subprocess.run(["ssh-keygen", "-q", "-p", "-N", "phrase", "-f", key], check=True, capture_output=True)
    give(far.here)
    assert "cannot use the key" in far(on(sshd.settings(key=key))).error
    assert far(on(sshd.settings(key=key, passphrase="phrase"))).error == ""


def test_a_bastion_carries_the_connection_and_its_key_is_checked_too(far, sshd):
    proxy = Proxy(sshd.port)
    bastion = json.loads(sshd.settings(port=proxy.port, known_host_file=None))
    assert "the bastion" in far(on(sshd.settings(bastion=bastion))).error
    (known := far.here / "known").write_text(sshd.known_line(sshd.port) + sshd.known_line(proxy.port))
    assert far(on(sshd.settings(bastion=bastion, known_host_file=known))).state == "succeeded"
    closed = far(on(sshd.settings(bastion=bastion, known_host_file=known, port=free_port())))
    assert "Connection refused" in closed.error
    proxy.close()


def test_a_dropped_connection_fails_the_step_and_says_that_its_fate_is_unknown(far, sshd):
    proxy = Proxy(sshd.port)
    settings = sshd.settings(port=proxy.port, strict_host_key=False, timeout="1s")
    started = far.start(on(settings, "touch $HERE/began; sleep 100"))
    wait_for((far.here / "began").exists)
    proxy.cut()
    assert far.wait(*started).error.endswith("broke while the command was running, so its fate is unknown")
    proxy.mend()
    proxy.black_hole()
    assert far(on(settings)).error.endswith("no answer within 1s")
    proxy.close()


def test_what_a_command_leaves_running_outlives_it(far, sshd):
    command = "(until [ -e $HERE/go ]; do sleep 0.1; done; touch $HERE/lived) >/dev/null 2>&1 &"
    assert far(on(sshd.settings(), command)).state == "succeeded"
    (far.here / "go").touch()
    assert wait_for((far.here / "lived").exists)


def test_files_and_folders_go_up_and_come_down_whole(far, sshd):
    (far.here / "tree/deep/empty").mkdir(parents=True)
    (far.here / "tree/deep/é *.bin").write_bytes(data := os.urandom(9 << 20))
    (far.here / "tree/run.sh").write_text("new")
    (far.here / "tree/run.sh").chmod(0o750)
    (far.here / "tree/link").symlink_to("run.sh")
    (far.here / "old").write_text("old")
    give(far.here)
    ran = far(
        f"""
        type: chain
        working_dir: $HERE
        ssh: {sshd.settings()}
        steps:
          - {{action: sftp.upload, with: {{source: tree, destination: $HERE/up/loaded}}}}
          - {{action: sftp.download, with: {{source: $HERE/up/loaded/, destination: down}}}}
          - {{action: sftp.upload, with: {{source: tree/run.sh, destination: $HERE/old}}}}
          - {{action: sftp.download, with: {{source: $HERE/old, destination: into/}}}}
          - {{id: missing, action: sftp.download, with: {{source: $HERE/none, destination: old}}}}
        """
    )
    assert ran.error == f'step "missing" failed: there is no {far.here}/none to copy'
    down = far.here / "down"
    assert ((down / "deep/é *.bin").read_bytes(), os.readlink(down / "link")) == (data, "run.sh")
    assert ((down / "run.sh").stat().st_mode & 0o777, (down / "deep/empty").is_dir()) == (0o750, True)
    assert (far.lines("old"), far.lines("into/old"), list(far.here.rglob(".dagu-*"))) == (
        ["new"],
        ["new"],
        [],
    )


def test_a_stopped_upload_leaves_the_old_file_and_no_part(far, sshd):
    with open(far.here / "huge", "wb") as file:
        file.truncate(8 << 30)
    (far.here / "target").write_text("old")
    step = "{action: sftp.upload, with: {source: $HERE/huge, destination: $HERE/target}}"
    started = far.start(f"ssh: {sshd.settings()}\nsteps: [{step}]")
    wait_for(lambda: any(each.stat().st_size for each in far.here.glob(".dagu-tmp-*")))
    assert far.stop(*started).state == "aborted"
    assert (far.lines("target"), list(far.here.glob(".dagu-*"))) == (["old"], [])


def test_a_new_folder_is_as_private_as_its_source_and_one_that_exists_keeps_its_mode(far, sshd):
    for name, mode in {"tree": 0o700, "tree/private": 0o700, "tree/fixed": 0o555, "site": 0o755}.items():
        (far.here / name).mkdir()
        (far.here / name).chmod(mode)
    give(far.here)
    step = "{action: sftp.upload, with: {source: $HERE/tree, destination: $HERE/site}}"
    assert far(f"ssh: {sshd.settings()}\nsteps: [{step}]").error == ""
    modes = [(far.here / "site" / name).stat().st_mode & 0o777 for name in (".", "private", "fixed")]
    assert modes == [0o755, 0o700, 0o755]


@pytest.mark.skipif(not IS_ROOT and not os.environ.get("CI"), reason="it would write to a person's home")
@pytest.mark.parametrize("home", ["~", "~/"])
def test_a_tilde_alone_is_the_accounts_home(far, sshd, home):
    (far.here / far.here.name).write_text("sent")
    ran = far(
        f"""
        type: chain
        ssh: {sshd.settings()}
        steps:
          - {{action: sftp.upload, with: {{source: $HERE/{far.here.name}, destination: "{home}"}}}}
          - run: cat {far.here.name} && rm {far.here.name}
        """
    )
    assert (ran.error, ran.out()) == ("", "sent")


def test_a_damaged_known_host_is_passed_over_and_the_library_prints_nothing(site, sshd):
    known = site.put("known", f"damaged\n@unheard-of a b\n{sshd.known_line(sshd.port)}")
    site.write("job", on(sshd.settings(known_host_file=known), "echo there"))
    said = site.dagu("start", "job")
    assert (said.stdout, "asyncssh" in said.stderr) == ("there\n", False)


def test_a_refusal_names_all_that_was_tried(far, sshd):
    ran = far(on(sshd.settings(key=sshd.folder / "other", password="wrong")))
    assert ran.error.endswith("it refused the key and the password")
