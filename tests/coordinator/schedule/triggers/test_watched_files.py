import os
from pathlib import Path

import pytest

from dagu_common import clock
from dagu_common.clock import DAY, HOUR, SECOND
from dagu_common.errors import DaguError
from dagu_coordinator.schedule.triggers.listing import lister
from dagu_coordinator.store import triggers
from tests.support.virtual_triggers import answers, causes, fire, history, watcher
from tests.support.waiting import wait_for

WATCHING = "triggers: [{file: in/*.csv, stable_for: 10s}]"


def watching(world, first_seen=HOUR):
    """The folder. By default the trigger is first seen after any file that the test has yet written."""
    world.put("job", WATCHING)
    world.start(clock.now() + first_seen)
    (folder := Path(world.installation.config.dags_dir, "in")).mkdir()
    return folder


def fired(world, looking, *seconds):
    for now in seconds:
        looking.look(now)
    return [os.path.basename(each.cause) for each in history(world, "job")]


def test_a_file_fires_once_it_has_stopped_changing_and_again_when_it_is_rewritten(any_world):
    folder = watching(world := any_world)
    (folder / "old.csv").touch()
    assert fired(world, looking := watcher(world, "job"), 0, 100) == []
    (folder / "new.csv").write_text("a")
    assert fired(world, looking, 101, 110) == []
    (folder / "new.csv").write_text("ab")
    assert fired(world, looking, 111, 120) == []
    assert fired(world, looking, 121, 200) == ["new.csv"]
    os.utime(folder / "old.csv", (1, 1))
    (folder / "new.csv").chmod(0o600)
    assert fired(world, watcher(world, "job"), 0, 10, 20) == ["new.csv", "old.csv"]
    fire(world)
    assert causes(world, "job") == [f"{folder}/new.csv", f"{folder}/old.csv"]


def test_a_file_that_comes_before_the_first_look_but_after_the_trigger_fires(world):
    (watching(world, -HOUR) / "new.csv").touch()
    assert fired(world, watcher(world, "job"), 0, 10) == ["new.csv"]


def test_a_file_that_is_missing_for_a_while_is_known_again_and_after_a_day_is_new(any_world):
    folder = watching(world := any_world, -HOUR)
    (here := folder / "a.csv").touch()
    looking = watcher(world, "job")
    fired(world, looking, 0, 10)
    for since, absence, times in ((100, 60, 1), (1000, DAY // SECOND + 1, 2)):
        here.rename(folder / "away")
        fired(world, looking, since, back := since + absence)
        (folder / "away").rename(here)
        assert fired(world, looking, back + 1, back + 11) == ["a.csv"] * times


def test_a_file_is_the_same_under_another_inode_as_on_another_mount(world):
    (here := watching(world, -HOUR) / "a.csv").touch()
    fired(world, watcher(world, "job"), 0, 10)
    (copy := here.with_name("copy")).touch()
    os.utime(copy, ns=(0, here.stat().st_mtime_ns))
    copy.replace(here)
    assert fired(world, watcher(world, "job"), 0, 10) == ["a.csv"]


def test_a_name_that_is_not_text_is_skipped_with_its_reason(any_world):
    (watching(world := any_world, -HOUR) / os.fsdecode(b"\xff.csv")).touch()
    fired(world, watcher(world, "job"), 0, 10, 20)
    assert answers(world, "job") == ["invalid_run"]
    assert history(world, "job")[0].detail == "its name is not UTF-8"


def test_a_folder_that_cannot_be_read_is_a_fault_for_as_long_as_it_is_watched(any_world):
    folder = watching(world := any_world)
    folder.rmdir()
    with pytest.raises(DaguError, match=f"cannot read {folder}: No such file") as raised:
        (looking := watcher(world, "job")).look(0)
    looking.save_state(fault := str(raised.value))
    assert world.read(triggers.failing_watches) == [("job", fault)]
    world.remove("job")
    assert world.read(triggers.failing_watches) == []
    world.put("job", WATCHING)
    folder.mkdir()
    looking.look(1)
    assert world.read(triggers.failing_watches) == []


def listed(world, pattern, keys=""):
    file = world.parse("job", f"{keys}\nenv: {{WHERE: in}}\ntriggers: [{{file: '{pattern}'}}]")
    return sorted(each.path.partition("/in/")[2] for each in lister(pattern, file.valid()[1], file.path)())


NAMES = ["a.csv", "b.txt", "deep/c.csv"]
PATTERNS = {
    "in/*.csv": NAMES[:1],
    "${WHERE}/a.csv": NAMES[:1],
    "in/": NAMES[:2],
    "in/**/*.csv": NAMES[::2],
    "in/*/*": NAMES[2:],
}


def test_a_pattern_matches_as_in_a_shell_and_a_folder_means_its_files(world):
    (watching(world) / "deep").mkdir()
    for name in (*NAMES, ".draft.csv"):
        Path(world.installation.config.dags_dir, "in", name).touch()
    assert {each: listed(world, each) for each in (*PATTERNS, "in")} == PATTERNS | {"in": NAMES[:2]}
    with pytest.raises(DaguError, match=r"\$\{NOWHERE\} has no value"):
        listed(world, "${NOWHERE}/*")


@pytest.mark.long
def test_a_bucket_is_matched_as_a_folder_is(world, s3):
    for name in NAMES:
        s3.client().put_object(Bucket="bucket", Key=f"matched/in/{name}", Body=b"x")
    keys = f"s3: {{{s3.options()}}}\nconsts: [bucket: bucket]"
    assert {
        each: listed(world, f"s3://${{consts.bucket}}/matched/{each}", keys) for each in PATTERNS
    } == PATTERNS
    with pytest.raises(DaguError, match="list s3://bucket"):
        listed(world, "s3://bucket/in/", keys.replace("testsecret", "wrong"))


@pytest.mark.long
def test_an_object_starts_one_run_for_each_version_through_a_restart(site, s3):
    def put(name, body):
        s3.client().put_object(Bucket="bucket", Key=f"arriving/{name}", Body=body)

    put("old.csv", b"old")
    site.write(
        "job",
        f"""
        s3: {{{s3.options()}}}
        triggers: [{{file: s3://bucket/arriving/*.csv, stable_for: 1s}}]
        steps: [{{id: say, run: 'echo "$DAG_TRIGGER_FILE"'}}]
        """,
    )
    scheduler = site.scheduler()
    wait_for(lambda: any(each.has_baseline for each in site.installation.store.read(triggers.watches)))
    put("a b.csv", b"one")
    wait_for(lambda: site.runs("job"))
    site.finished("job")
    assert scheduler.stop() == 0
    put("a b.csv", b"two")
    site.scheduler()
    wait_for(lambda: site.runs("job")[1:])
    site.finished("job")
    assert [site.log("job", "say", run.run_id) for run in site.runs("job")] == [
        b"s3://bucket/arriving/a b.csv\n"
    ] * 2
