"""What only containers have, on a real Podman."""

import base64
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import trustme

from tests.support.nginx import Nginx
from tests.support.podman import IMAGE, WITH_ENTRYPOINT, WITHOUT_SHELL
from tests.support.runner import Runner
from tests.support.waiting import free_port, is_listening, wait_for

pytestmark = pytest.mark.long


def test_a_runs_steps_share_its_container_and_a_steps_own_is_new(far, podman):
    ran = far(
        f"""
        type: chain
        env: {{A: dag, B: dag, C: dag}}
        container: {{image: {IMAGE}, working_dir: /tmp, env: [B=container, C=container]}}
        steps:
          - {{id: first, run: echo kept > note}}
          - id: second
            run: cat note; pwd; echo $A $B $C $PATH ${{DAG_RUN_LOG_FILE-unset}}
            env: {{C: step}}
          - {{id: own, container: {{image: {IMAGE}}}, run: [test ! -e /tmp/note, echo mine > /a, cat /a]}}
        handler_on: {{exit: {{run: cat /tmp/note}}}}
        """
    )
    assert ran.out("second") == "kept\n/tmp\ndag container step /bin unset\n"
    assert (ran.out("own"), ran.out("onExit"), podman.containers(ran.dag)) == ("mine\n", "kept\n", {})


def test_a_plain_command_goes_through_the_entrypoint_and_needs_no_shell(far):
    ran = far(
        f"""
        params: {{words: "a $(b)"}}
        steps:
          - {{id: entry, container: {{image: {WITH_ENTRYPOINT}}}, run: 'ls "${{params.words}}" $words *.txt'}}
          - {{id: piped, container: {{image: {WITH_ENTRYPOINT}}}, run: "echo one | wc -l"}}
          - {{id: bare, container: {{image: {WITHOUT_SHELL}}}, run: echo hello}}
          - {{id: needs, container: {{image: {WITHOUT_SHELL}}}, run: "echo a; echo b"}}
          - {{id: default, container: {{image: {IMAGE}}}}}
          - {{id: builtin, container: {{image: {IMAGE}}}, run: command -v ls}}
        """
    )
    assert [ran.out(each) for each in ("entry", "piped", "bare", "default")] == [
        *("[ls][a $(b)][a][$(b)][*.txt]", "1\n", "hello\n", "/\n")
    ]
    assert ("/bin/sh" in ran.step("needs").error, ran.out("builtin").endswith("ls\n")) == (True, True)


@pytest.mark.parametrize("user", ["0", "1000:1000"])
@pytest.mark.parametrize("place", ["run", "step"])
def test_shipped_files_and_artifacts_are_at_their_paths(far, outpost, user, place):
    outpost.put("tools/report.sh", '#!/bin/sh\nmkdir "$DAG_RUN_ARTIFACTS_DIR/out"\nid -u >"$1"\n', 0o755)
    container = f"container: {{image: {IMAGE}, user: '{user}'}}"
    ran = far(
        f"""
        dependencies: tools/
        {container if place == "run" else ""}
        steps:
          - run: ./tools/report.sh $DAG_RUN_ARTIFACTS_DIR/out/user
            {container if place == "step" else ""}
          - run: cd $DAG_RUN_WORK_DIR; mkdir made; touch made/file
            {container if place == "step" else ""}
        """
    )
    assert (ran.error, list(ran.found.status.warnings)) == ("", [])
    assert outpost.artifacts(ran.dag, ran.run_id) == {"out/user": f"{user.partition(':')[0]}\n".encode()}
    wait_for(lambda: not any(outpost.remote.tmp.glob("*/*.work/*")), what="the run's folders to be removed")


def test_volumes_are_paths_or_names_and_can_be_read_only(far):
    (far.here / "in").write_text("given\n")
    ran = far(
        f"""
        type: chain
        working_dir: $HERE
        defaults: {{continue_on: failed}}
        steps:
          - id: write
            container: {{image: {IMAGE}, volumes: [".:/data:ro", "cache:/cache"]}}
            run: cp /data/in /cache/; touch /data/new
          - {{id: read, container: {{image: {IMAGE}, volumes: "cache:/cache"}}, run: cat /cache/in}}
          - {{id: unset, container: {{image: {IMAGE}, volumes: "${{NOWHERE}}/x:/x"}}, run: "true"}}
        """
    )
    assert ("Read-only" in ran.out("write", "stderr"), ran.out("read")) == (True, "given\n")
    assert ran.step("unset").error == '${NOWHERE} in the volume "${NOWHERE}/x:/x" has no value'


def test_a_container_is_kept_only_if_its_file_asks_and_a_taken_name_is_left_alone(far, podman):
    text = f"container: {{image: {IMAGE}, name: kept, keep_container: true}}\nsteps: [{{run: touch /mark}}]"
    assert far(text).state == "succeeded"
    again = far(text.replace(", keep_container: true", ""))
    assert "already in use" in again.error
    visit = far(
        "container: {exec: kept, user: '7', working_dir: /bin}\nsteps: [{run: 'ls /mark; id -u; pwd'}]"
    )
    assert (visit.out(), podman.containers()["kept"]) == ("/mark\n7\n/bin\n", "running")
    podman("rm", "--force", "--time=0", "kept")
    assert "no such container" in far("steps: [{container: kept, run: date}]").error.lower()


def test_steps_wait_for_the_log_pattern_and_a_container_that_ends_says_why(far):
    def service(script):
        container = {
            "image": IMAGE,
            "startup": "command",
            "command": ["sh", "-c", script],
            "log_pattern": "^up",
        }
        return far(f"container: {json.dumps(container)}\nsteps: [{{run: cat /tmp/ready}}]")

    assert service("sleep 1; echo yes > /tmp/ready; echo up; sleep 100").out() == "yes\n"
    assert "bad config" in service("echo bad config >&2; exit 3").error


def test_the_docker_action_and_its_older_spellings(far, podman):
    ran = far(
        f"""
        steps:
          - id: oldest
            executor:
              type: docker
              config:
                image: {IMAGE}
                autoRemove: true
                pull: false
                container: {{env: [FOO=bar], workingDir: /tmp}}
                host: {{binds: ["$HERE:/app"], autoRemove: true}}
            command: sh -c 'echo $FOO $PWD > /app/out; exit 0'
          - {{id: kept, type: docker, config: {{image: {IMAGE}, containerName: left, autoRemove: false}}}}
        """
    )
    assert (ran.error, far.lines("out"), podman.containers(ran.dag)) == ("", ["bar /tmp"], {"left": "exited"})
    podman("rm", "left")
    podman("run", "--detach", "--name=app", IMAGE, "sleep", "100")
    inside = "{container_name: app, exec: {user: '5', env: [A=b]}, command: [id -u, echo $A]}"
    assert far(f"steps: [{{action: docker.run, with: {inside}}}]").out() == "5\nb\n"
    podman("rm", "--force", "--time=0", "app")


def test_limits_that_the_daemon_cannot_enforce_are_warned_of(far, podman):
    ran = far(
        f"""
        resources: {{limits: {{memory: 32Mi}}}}
        container: {{image: {IMAGE}}}
        steps: [{{run: "awk 'BEGIN {{ s = 1; while (n++ < 27) s = s s }}'"}}]
        """
    )
    is_warned = any("memory limit is not enforced" in each for each in ran.found.status.warnings)
    assert ran.state == ("succeeded" if is_warned else "failed")


@pytest.fixture
def registry(podman, tmp_path):
    """A real one, with a password, that holds one image."""
    assert shutil.which("docker-registry"), "docker-registry is missing; `.ci/run` installs it"
    port = free_port()
    subprocess.run(
        ["htpasswd", "-Bbc", tmp_path / "users", "me", "pass:word"], check=True, capture_output=True
    )
    settings = {
        "version": 0.1,
        "storage": {"filesystem": {"rootdirectory": str(tmp_path / "images")}},
        "http": {"addr": f"127.0.0.1:{port}"},
        "auth": {"htpasswd": {"realm": "test", "path": str(tmp_path / "users")}},
    }
    (tmp_path / "registry.yml").write_text(json.dumps(settings))
    with subprocess.Popen(
        ["docker-registry", "serve", tmp_path / "registry.yml"],
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    ) as server:
        try:
            wait_for(lambda: is_listening(port))
            podman("push", "--creds=me:pass:word", IMAGE, image := f"127.0.0.1:{port}/private/tool:1")
            yield image
        finally:
            server.kill()


def test_images_are_pulled_as_the_policy_says_with_the_registrys_credentials(far, podman, registry):
    def run(policy, auths="{}"):
        container = f"{{image: '{registry}', pull_policy: {policy}}}"
        return far(f"registry_auths: {auths}\nsteps: [{{container: {container}, run: echo ran}}]")

    host, encoded = registry.partition("/")[0], base64.b64encode(b"me:pass:word").decode()
    assert 'its pull policy is "never"' in run("never").error
    assert "cannot pull" in run("missing").error
    assert "cannot pull" in run("fallback", f"{{'{host}': {{username: me, password: wrong}}}}").error
    assert run("missing", f"{{'{host}': {{username: me, password: 'pass:word'}}}}").out() == "ran\n"
    assert (run("missing").state, run("always").state) == ("succeeded", "failed")
    assert "the local copy" in run("fallback").found.status.warnings[0]
    assert run("always", f"{{'{host}': {{auth: {encoded}}}}}").state == "succeeded"
    assert (
        run("always", repr(json.dumps({"auths": {f"https://{host}": {"auth": encoded}}}))).state
        == "succeeded"
    )


def test_the_next_worker_removes_what_one_left_that_died_with_its_guard(bare_outpost, here, podman):
    bare_outpost.coordinator("--coordinator.stale-threshold=3s")
    far, worker = (
        Runner(bare_outpost, "remote", here),
        bare_outpost.worker("--worker.labels=far=true", unprivileged=True),
    )
    dag, run_id = far.start(f"container: {{image: {IMAGE}}}\nsteps: [{{run: sleep 100}}]")
    bare_outpost.running(dag, run_id)
    children = "".join(
        path.read_text() for path in Path(f"/proc/{worker.pid}/task").glob("*/children")
    ).split()
    [guard] = [pid for pid in children if b"containers.guard" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    os.kill(int(guard), signal.SIGKILL)
    worker.kill()
    bare_outpost.finished(dag, run_id)
    assert len(podman.containers(dag)) == 1
    bare_outpost.worker("--worker.labels=far=true", unprivileged=True)
    assert far(f"steps: [{{container: {{image: {IMAGE}}}, run: 'true'}}]").state == "succeeded"
    assert podman.containers(dag) == {}


def test_no_daemon_is_a_clear_error_and_a_handler_on_the_worker_still_runs(site):
    site.write(
        "job",
        f"container: {{image: {IMAGE}}}\nsteps: [{{run: date}}]\n"
        "handler_on: {failure: {action: log.write, with: {message: told}}}",
    )
    said = site.dagu("start", "job", exits=1, env={"DOCKER_HOST": f"unix://{site.root}/none.sock"})
    assert f"cannot reach the container daemon at unix://{site.root}/none.sock: No such file" in said.stderr
    assert "told" in said.stdout


def test_a_daemon_is_reached_over_tls_with_the_files_that_docker_would_use(site, podman):
    authority, files = trustme.CA(), site.root / ".docker"
    files.mkdir()
    authority.cert_pem.write_to_path(files / "ca.pem")
    issued = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    for name in ("cert.pem", "key.pem", "server.pem"):
        issued.write_to_path(files / name)
    server = f"""
        ssl_certificate {files}/server.pem; ssl_certificate_key {files}/server.pem;
        ssl_client_certificate {files}/ca.pem; ssl_verify_client on;
        location / {{
            proxy_pass http://unix:{podman.folder}/api.sock; proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;
        }}
    """
    site.write("job", f"steps: [{{container: {{image: {IMAGE}, pull_policy: never}}, run: echo a; echo b}}]")
    with Nginx(site.tmp, server, listen="ssl") as nginx:
        env = {"DOCKER_HOST": f"tcp://127.0.0.1:{nginx.port}", "DOCKER_TLS_VERIFY": "true"}
        assert site.dagu("start", "job", env=env).stdout == "a\nb\n"
        elsewhere = env | {"DOCKER_CERT_PATH": str(site.tmp)}
        assert f"key.pem in {site.tmp} (No such" in site.dagu("start", "job", env=elsewhere, exits=1).stderr
        trustme.CA().cert_pem.write_to_path(files / "ca.pem")
        assert "TLS failed: unable to get" in site.dagu("start", "job", env=env, exits=1).stderr
