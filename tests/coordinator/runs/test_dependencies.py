"""Files from beside a DAG, frozen with its run and laid out wherever that runs."""

import os
import shutil

import httpx
import pytest

from dagu_common.errors import InvalidError
from dagu_coordinator.operations import warnings
from dagu_coordinator.runs import dependencies
from tests.support.retrying import retry_run
from tests.support.waiting import wait_for

SHOW = 'find . -type f | sort; ls -d empty; "./scripts/say it.sh"; echo edited > lib/ü.txt'
JOB = f"""
dependencies: [lib/, empty]
steps:
  - id: show
    run: '{SHOW}'
    dependencies: ./scripts/*.sh
"""
SHOWN = "./lib/ü.txt\n./scripts/say it.sh\nempty\n"


def ship(site, word="one"):
    site.put("scripts/say it.sh", "#!/bin/sh\ncat lib/ü.txt", 0o755)
    site.put("scripts/left out.txt", "")
    site.put("lib/ü.txt", word)
    (site.dags / "empty").mkdir(exist_ok=True)
    site.write("job", JOB)


@pytest.mark.long
def test_a_remote_worker_and_the_local_one_get_the_files_as_they_were_when_the_run_was_made(blob_site):
    site = blob_site
    ship(site)
    site.enqueue("job", "first")
    site.enqueue("job", "second")
    ship(site, "two")
    site.coordinator()
    site.worker()
    site.dagu("start", "job", "--run-id=local")

    for run_id, word in [("first", "one"), ("second", "one"), ("local", "two")]:
        assert site.finished("job", run_id).attempt.error == ""
        assert site.log("job", "show", run_id).decode() == SHOWN + word
    assert (site.dags / "lib/ü.txt").read_text() == "two"

    [edited] = warnings.of_edits(site.installation, site.run("job", "first").attempt)
    assert edited.startswith("the dependency lib/ü.txt was written after this run was created")
    assert warnings.of_edits(site.installation, site.run("job", "local").attempt) == []

    shutil.rmtree(site.dags / "lib")
    retry_run(site.installation, "job", "first")
    assert site.finished("job", "first").attempt.number == 2
    assert site.log("job", "show", "first").decode() == SHOWN + "one"


def test_an_unchanged_tree_is_not_read_again_by_any_process(site, monkeypatch):
    ship(site)
    site.dagu("enqueue", "job", "--run-id=first")
    with monkeypatch.context() as patch:
        patch.setattr(dependencies, "files_in", None)
        site.enqueue("job", "second")

    status = os.stat(site.dags / "lib/ü.txt")
    site.put("lib/ü.txt", "two")
    os.utime(site.dags / "lib/ü.txt", ns=(status.st_atime_ns, status.st_mtime_ns))
    site.enqueue("job", "third")

    first, second, third = (each.dependencies for each in site.runs("job"))
    assert first == second != third


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("scripts/*.py", '"scripts/*.py" matched no files in'),
        ("../config.yaml", "escapes"),
        ("/etc/hostname", "path must be relative"),
        ("out", 'the symlink "out" escapes the folder'),
        ("big", "exceeds the limit of 1 KiB (blobs.max_dependencies_size)"),
    ],
)
def test_what_cannot_be_shipped_is_refused_before_the_run_is_queued(site, pattern, cause):
    site.configure("blobs: {max_dependencies_size: 1KiB}")
    site.put("big", "x" * 1025)
    (site.dags / "out").symlink_to(site.root)
    site.write("job", f"steps: [{{run: 'true', dependencies: '{pattern}'}}]")

    with pytest.raises(InvalidError, match="the dependencies of job: ") as raised:
        site.enqueue("job")

    assert cause in str(raised.value)
    assert (site.runs(), site.blob_rows()) == ([], [])


def test_a_slot_records_why_its_files_were_refused_and_the_next_one_runs_once_they_are_there(site):
    site.write("job", "schedule: {every: 1s}\ndependencies: a.txt\nsteps: [{id: show, run: cat a.txt}]")
    site.scheduler()
    sql = "SELECT detail FROM slots WHERE reason = 'invalid_run'"
    assert '"a.txt" matched no files' in wait_for(
        lambda: site.installation.store.read(lambda tx: tx.value(sql))
    )

    for word in ("one", "two"):
        site.put("draft", word).rename(site.dags / "a.txt")
        wait_for(lambda: site.log("job", "show") == word.encode(), what=word)  # noqa: B023


def test_a_later_document_shares_the_files_and_a_child_in_another_file_brings_its_own(site):
    site.put("root.txt", "root")
    site.put("inline.txt", "inline")
    site.put("named.txt", "named")
    site.write("named", "dependencies: named.txt\nsteps: [{id: show, run: 'cat *'}]")
    site.write(
        "job",
        """
        steps:
          - {id: change, run: 'echo changed > root.txt; rm DAGS/inline.txt', dependencies: root.txt}
          - {action: dag.run, with: {dag: inline}, depends: change}
          - {action: dag.run, with: {dag: named}}
        ---
        name: inline
        steps: [{id: show, run: 'cat *', dependencies: inline.txt}]
        """.replace("DAGS", str(site.dags)),
    )
    site.dagu("start", "job")

    shown = {
        run.dag: site.log(run.dag, "show", run.run_id) for run in site.runs("inline") + site.runs("named")
    }
    assert shown == {"inline": b"inlineroot", "named": b"named"}


def test_an_older_file_runs_among_its_dependencies_and_a_working_dir_stays(site):
    site.put("a.txt", "a")
    site.write("old", "steps: [{name: show, command: ls, dependencies: a.txt}]")
    site.write(
        "moved", "working_dir: /\nsteps: [{id: show, run: 'pwd; ls $DAG_RUN_WORK_DIR', dependencies: a.txt}]"
    )
    site.scheduler()
    for dag, shown in [("old", b"a.txt\n"), ("moved", b"/\na.txt\n")]:
        site.finished(dag, site.enqueue(dag))
        assert site.log(dag, "show") == shown


@pytest.mark.long
def test_every_way_of_making_a_run_ships_the_files(site):
    ship(site)
    site.write("job", f"schedule: '0 0 1 1 *'{JOB}")
    api = site.web().url + "/api/v1"
    for route, body in [("enqueue", {}), ("start", {}), ("enqueue-batch", {"runs": [{}, {}]})]:
        httpx.post(f"{api}/dags/job/{route}", json=body, timeout=60).raise_for_status()
    site.dagu("backfill", "job", "--start=2020-01-01", "--end=2020-01-02", "--wait")
    site.dagu("restart", "job", "--run-id", site.finished("job").attempt.run_id)

    assert len(site.runs("job")) == 6
    for run in site.runs("job"):
        site.finished("job", run.run_id)
        assert site.log("job", "show", run.run_id).decode() == SHOWN + "one"
    assert "in 5 files and folders" in site.dagu("dry", "job").stdout
    refusal = httpx.post(f"{api}/dag-runs", json={"spec": JOB}, timeout=60)
    assert (refusal.status_code, "require a source file" in refusal.text) == (400, True)


@pytest.mark.long
def test_a_worker_downloads_a_tree_once_and_keeps_no_more_than_its_cache_holds(site):
    site.put("small", os.urandom(1000))
    site.put("large", large := os.urandom(5 << 20))
    for name in ("small", "large"):
        site.write(name, f"dependencies: {name}\nsteps: [{{id: show, run: cat {name}}}]")
    site.coordinator()
    worker = site.worker("--worker.cache-size=2MiB")
    site.finished("small", site.enqueue("small"))
    (site.home / "data/blobs").rename(site.home / "data/away")
    assert site.finished("small", site.enqueue("small")).attempt.state == "succeeded"

    site.finished("large", site.enqueue("large"))

    assert site.log("large", "show") == large
    assert 1 << 20 < sum(each.stat().st_size for each in worker.tmp.glob("*/*.blob")) <= 2 << 20
    lost = site.finished("small", site.enqueue("small")).attempt
    assert "cannot lay out the dependencies: the blob" in lost.error
    assert site.finished("small", site.enqueue("small")).attempt.state == "succeeded"
