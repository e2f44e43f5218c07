"""A success that a later attempt keeps comes with its files."""

import pytest

from tests.support.retrying import retry_run
from tests.support.site import steps_of

RELAY = """
retry_policy: {limit: 1, interval_sec: 0.1}
steps:
  - id: extract
    run: |
      mkdir out; head -c 2000000 /dev/urandom > 'out/a b.csv'; touch out/left.txt
      printf '#!/bin/sh\\ncksum out/*' > sum; chmod +x sum; ln -s sum link
      cksum out/*.csv; echo made > $DAG_RUN_ARTIFACTS_DIR/note
    checkpoint: [out/*.csv, sum, link]
  - id: load
    run: 'test ${context.attempt.id} = 2 || exec sleep 600; ./link; cat $DAG_RUN_ARTIFACTS_DIR/note >&2'
    depends: extract
"""


@pytest.mark.long
def test_a_checkpoint_and_the_artifacts_so_far_outlive_their_worker(blob_site):
    site = blob_site
    site.write("job", RELAY)
    site.coordinator()
    first = site.worker("--worker.id=w")
    site.enqueue("job", "r")
    site.running("job", step="load")

    first.kill()
    site.worker("--worker.id=w")  # It takes the other's place at once, and shares no folder with it.

    found = site.finished("job")
    assert [each.state for each in found.attempts] == ["failed", "succeeded"]
    assert [each.attempt for each in found.status.steps] == [1, 2]
    assert site.log("job", "load") == site.log("job", "extract") != b""
    assert site.log("job", "load", stream="stderr") == b"made\n"
    assert site.artifacts("job") == site.artifacts("job", attempt=1) == {"note": b"made\n"}


def test_a_local_retry_finds_what_a_remote_one_would_and_later_checkpoints_go_over_earlier_ones(site):
    site.put("data", "shipped")
    site.write(
        "job",
        """
        type: chain
        dependencies: data
        steps:
          - {id: third, run: 'mkdir sub; echo 1 > sub/a; echo 1 > data; touch stray', checkpoint: [sub, data]}
          - id: second
            working_dir: sub
            run: echo 2 > a; exit 1
            checkpoint: a
            continue_on: {failure: true, mark_success: true}
          - {id: first, run: 'ls; cat data sub/a; test ${context.attempt.id} != 1'}
        """,
    )
    site.scheduler()
    assert site.finished("job", site.enqueue("job", "r")).attempt.state == "failed"

    for step in ("", "first"):
        retry_run(site.installation, "job", "r", step)
        assert site.finished("job").attempt.state == "succeeded"
        assert site.log("job", "first") == b"data\nsub\n1\n2\n"


def test_what_a_kept_step_deleted_within_its_checkpoint_stays_deleted(site):
    for name in ("lib/stays", "lib/gone", "lib/deep/gone", "unnamed", "old.tmp"):
        site.put(name, "shipped")
    site.write(
        "job",
        """
        type: chain
        dependencies: [lib, unnamed, old.tmp]
        steps:
          - run: mkdir -p out/dir out/link; touch out/a out/b out/c out/dir/x out/link/stays
            checkpoint: out
          - run: |
              rm -r out/b out/c out/dir out/link lib/gone lib/deep unnamed
              mv out/a out/a.done; touch out/dir; mkdir out/c; ln -s ../lib out/link
            checkpoint: [out, lib]
          - {run: rm old.tmp, checkpoint: '*.tmp'}
          - {id: look, run: 'find . -printf "%p %y\\n" | sort; test ${context.attempt.id} != 1'}
        """,
    )
    site.dagu("start", "job", exits=1)
    before = site.log("job", "look")
    site.dagu("retry", "job")

    assert b"./out/a.done f\n./out/c d\n./out/dir f\n./out/link l\n" in before
    assert site.log("job", "look") == before + b"./unnamed f\n"


CANNOT = {
    "linked": ("checkpoint: 'link/*'", '"link/*" leads through the symlink "link"'),
    "missing": ("checkpoint: out.csv", '"out.csv" matched no files'),
    "outside": ("checkpoint: '*.csv', working_dir: /", "in $DAG_RUN_WORK_DIR, and the step ran in /"),
    "large": ("checkpoint: big", "exceeds the limit of 1 KiB (blobs.max_artifacts_size)"),
}


def test_a_step_whose_files_cannot_be_kept_fails_whatever_it_forgives_and_an_empty_glob_warns(site):
    site.configure("blobs: {max_artifacts_size: 1KiB}")
    work = (
        "run: 'cd $DAG_RUN_WORK_DIR; ln -s . link; head -c 600 /dev/zero | tee big >$DAG_RUN_ARTIFACTS_DIR/b'"
    )
    rule = "continue_on: {failure: true, mark_success: true}"
    for name, keys in {
        "empty": "checkpoint: '*.csv'",
        **{key: each[0] for key, each in CANNOT.items()},
    }.items():
        site.write(name, f"steps: [{{id: a, {work}, {rule}, {keys}}}, {{id: b, run: 'true', depends: a}}]")
    site.scheduler()

    for name, (_, cause) in CANNOT.items():
        found = site.finished(name, site.enqueue(name))
        assert steps_of(found) == {"a": "failed", "b": "aborted"}
        assert "cannot store the checkpoint: " in found.attempt.error
        assert cause in found.attempt.error
    found = site.finished("empty", site.enqueue("empty"))
    assert found.attempt.state == "succeeded"
    assert found.status.warnings == ['the checkpoint "*.csv" of step "a" matched no files']


@pytest.mark.long
def test_a_run_that_starts_afresh_gets_nothing_of_the_earlier_attempt(site):
    both = "x $DAG_RUN_ARTIFACTS_DIR/x"
    site.write("job", f"steps: [{{id: a, run: 'ls {both} | wc -l; touch {both}', checkpoint: x}}]")
    site.dagu("start", "job")
    site.dagu("retry", "job")
    assert (site.run("job").attempt.number, site.log("job", "a")) == (2, b"0\n")
