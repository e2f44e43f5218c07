"""What steps leave in the artifacts folder, and the actions that work on it."""

import json
from contextlib import closing

import pytest

from dagu_coordinator.operations import control
from tests.support.retrying import retry_run
from tests.support.site import Site, steps_of
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with closing(Site(tmp_path_factory.mktemp("artifacts"), DAGU_BLOBS_MAX_ARTIFACTS_ENTRIES="20")) as made:
        made.coordinator()
        made.remote = made.worker(env={"TOKEN": "hunter2-hunter2", "BASE": str(made.root / "kept")})
        yield made


def run(site, name, text):
    site.write(name, text)
    return site.finished(name, site.enqueue(name, "r"))


def test_the_folder_the_streams_and_the_actions_all_leave_artifacts(site):
    found = run(
        site,
        "all",
        """
        type: chain
        secrets: [{name: TOKEN, provider: env, key: TOKEN}]
        env: {DAY: monday}
        steps:
          - run: cd "${context.paths.artifacts_dir}"; echo 1 > "a ü.txt"; ln -s /etc/hostname link
          - run: echo try $TOKEN; echo bad >&2; test -e once || { touch once; exit 1; }
            retry_policy: {limit: 1, interval_sec: 0}
            stdout: {artifact: 'reports/${DAY}.md'}
            stderr: {artifact: err}
          - {action: artifact.write, with: {path: reports/deep/b.json, content: '{}', mode: 0644}}
          - {action: artifact.write, with: {path: err, content: new, overwrite: true, atomic: false}}
          - {id: raw, action: artifact.read, with: {path: err}}
          - {id: whole, action: artifact.read, with: {path: reports/deep/b.json, format: json}}
          - {id: top, action: artifact.list, with: {include_dirs: true}}
          - {id: some, action: artifact.list, with: {path: reports, recursive: true, pattern: '**/*.json'}}
          - foreach: {items: [x, y], steps: [{run: 'touch $DAG_RUN_ARTIFACTS_DIR/${foreach.item}'}]}
        """,
    )

    assert found.attempt.error == ""
    assert site.artifacts("all") == {
        "a ü.txt": b"1\n",
        "err": b"new",
        "reports/deep/b.json": b"{}",
        "reports/monday.md": b"try *******\n",
        **dict.fromkeys("xy", b""),
    }
    assert found.status.warnings == [
        'symlinks and special files, such as "link", are not stored as artifacts'
    ]
    whole, top, some = (json.loads(site.log("all", step)) for step in ("whole", "top", "some"))
    assert (site.log("all", "raw"), whole["content"], whole["mode"]) == (b"new", "{}", "0644")
    assert [each["path"] for each in top["entries"]] == ["a ü.txt", "err", "reports"]
    assert [each["path"] for each in some["entries"]] == ["reports/deep/b.json"]
    assert not list(site.remote.tmp.rglob("b.json"))


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ("action: artifact.write, with: {path: a, content: x}", 'already exists; set "overwrite"'),
        ("action: artifact.write, with: {path: '${UP}/x', content: x}", "escapes"),
        ("action: artifact.write, with: {path: out/x, content: x}", "leads through a symlink"),
        ("action: artifact.read, with: {path: none}", 'there is no artifact "none"'),
        ("action: artifact.read, with: {path: a, max_bytes: 2}", "exceeds max_bytes"),
        ("run: 'true', stdout: {artifact: '${UP}/x'}", "escapes"),
        ("run: 'true', stdout: {artifact: '${UNSET}/x'}", "has no value"),
        ("run: 'cd $DAG_RUN_ARTIFACTS_DIR; seq 20 | xargs touch'", "exceeds the limit of 20 entries"),
    ],
)
def test_a_step_that_misuses_them_fails_and_what_was_stored_stays(site, step, cause):
    name, first = f"bad{abs(hash(step))}", "cd $DAG_RUN_ARTIFACTS_DIR; echo abc > a; ln -s $TMPDIR out"
    found = run(site, name, f"type: chain\nenv: {{UP: ..}}\nsteps: [{{run: '{first}'}}, {{{step}}}]")

    assert (found.attempt.state, cause in found.attempt.error) == ("failed", True), found.attempt.error
    assert site.artifacts(name) == {"a": b"abc\n"}


def test_they_are_kept_from_a_failed_run_and_its_handlers_and_a_retry_goes_on_from_them(site):
    found = run(
        site,
        "fails",
        """
        type: chain
        steps:
          - {action: artifact.write, with: {path: kept, content: kept}}
          - {run: 'echo ${context.attempt.id}; test ${context.attempt.id} = 2', stdout: {artifact: again}}
        handler_on:
          exit: {action: artifact.write, with: {path: outcome, content: '${context.run.status}'}}
        """,
    )
    assert (found.attempt.state, found.attempt.has_artifacts) == ("failed", 1)

    retry_run(site.installation, "fails", "r")

    assert site.finished("fails").attempt.error == ""
    assert site.artifacts("fails", attempt=1) == {"again": b"1\n", "kept": b"kept", "outcome": b"failed"}
    assert site.artifacts("fails") == {"again": b"2\n", "kept": b"kept", "outcome": b"succeeded"}


def test_they_are_kept_from_a_run_that_is_stopped(site):
    site.write("stopped", "steps: [{id: a, run: 'echo so far; exec sleep 600', stdout: {artifact: out}}]")
    site.enqueue("stopped")
    wait_for(lambda: site.log("stopped", "a"))

    control.stop(site.installation, "stopped")

    assert steps_of(site.finished("stopped")) == {"a": "aborted"}
    assert site.artifacts("stopped") == {"out": b"so far\n"}


def test_with_a_dir_they_are_left_there_too_and_do_not_stand_in_the_way_of_running_again(site):
    step = "{action: artifact.write, with: {path: a, content: '${context.attempt.id}'}}"
    run(site, "copied", f"artifacts: {{dir: '${{BASE}}'}}\nsteps: [{step}]")
    retry_run(site.installation, "copied", "r")

    assert site.finished("copied").attempt.error == ""
    assert (site.root / "kept/copied/r/a").read_bytes() == site.artifacts("copied")["a"] == b"2"


def test_a_dir_that_cannot_be_made_fails_the_run_and_raises_its_alert(site):
    keys = "artifacts: {enabled: true, dir: /dev/null}\nhandler_on: {failure: {run: echo alert}}"
    found = run(site, "nowhere", f"{keys}\nsteps: [{{run: 'true'}}]")

    assert found.attempt.error.startswith("cannot use the folder for artifacts: /dev/null/")
    assert site.log("nowhere", "onFailure") == b"alert\n"


@pytest.mark.parametrize(("switch", "expected"), [("true", b"1\n"), ("false", b"0\n"), ("null", b"0\n")])
def test_a_script_has_the_variable_only_if_they_are_on(site, switch, expected):
    name = f"switch-{switch}"
    run(
        site,
        name,
        f"artifacts: {{enabled: {switch}}}\nsteps: [{{id: a, run: env | grep -c ^DAG_RUN_ART || true}}]",
    )
    assert (site.log(name, "a"), site.run(name).status.artifacts) == (expected, "")


def test_the_command_lists_and_downloads_them(site, tmp_path):
    script = "cd $DAG_RUN_ARTIFACTS_DIR; mkdir -p r/empty; seq 500000 > r/big; echo 1 > r2; chmod +x r2"
    run(site, "listed", f"steps: [{{run: '{script}'}}]")
    stored = site.artifacts("listed")

    assert site.json("artifacts", "listed", "--output", tmp_path / "all") == [
        {"path": path, "size": len(data)} for path, data in stored.items()
    ]
    assert {path: (tmp_path / "all" / path).read_bytes() for path in stored} == stored
    assert ((tmp_path / "all/r2").stat().st_mode & 0o100, (tmp_path / "all/r/empty").is_dir()) == (
        0o100,
        True,
    )
    assert "r/big  3.232 MiB" in site.dagu("artifacts", "listed", "./r/", "-o", tmp_path / "some").stdout
    assert [each.name for each in (tmp_path / "some").iterdir()] == ["r"]
    assert 'has no artifact "r3"' in site.dagu("artifacts", "listed", "r3", exits=1).stderr
