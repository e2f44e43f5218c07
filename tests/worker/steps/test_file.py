import os
import tempfile
from pathlib import Path

import pytest

from dagu_common.proto import worker_pb2 as pb
from tests.support.actions import act, contents, lay_out
from tests.support.waiting import wait_for

TREE = {"recursive": True}


def mode_of(path):
    return path.stat().st_mode & 0o7777


def test_a_file_is_written_privately_and_replaced_only_when_asked(run):
    lay_out(run.here, {"kept": "a long old text", "same": "a long old text"})
    (run.here / "kept").chmod(0o664)
    inode = (run.here / "same").stat().st_ino
    done = act(
        run,
        no_folder=("file.write", {"path": "a/b", "content": "x"}),
        new=("file.write", {"path": "a/b", "content": "zoë\n", "create_dirs": True}),
        again=("file.write", {"path": "a/b", "content": "x"}),
        kept=("file.write", {"path": "kept", "content": "", "overwrite": True}),
        same=(
            "file.write",
            {"path": "same", "content": "x", "overwrite": True, "atomic": False, "mode": "0640"},
        ),
        raw=("file.read", {"path": "a/b"}),
        whole=("file.read", {"path": "a/b", "format": "json"}),
        large=("file.read", {"path": "a/b", "max_bytes": 4}),
        unset=("file.write", {"path": "${NOT_SET}/b", "content": "x", "create_dirs": True}),
    )
    assert "create_dirs" in done.error("no_folder") and "overwrite" in done.error("again")
    assert done.json("new")["bytes"] == 5 and done.text("raw") == "zoë\n"
    assert done.json("whole").items() >= {"content": "zoë\n", "size": 5, "mode": "0600"}.items()
    assert "max_bytes" in done.error("large") and "has no value" in done.error("unset")
    assert contents(run.here) == {"a/b": "zoë\n", "kept": "", "same": "x"}
    assert (mode_of(run.here / "kept"), mode_of(run.here / "same")) == (0o664, 0o640)
    assert (run.here / "same").stat().st_ino == inode


def test_a_pipe_is_refused_rather_than_waited_for(run):
    os.mkfifo(run.here / "pipe")
    done = act(
        run,
        reads=("file.read", {"path": "pipe"}),
        writes=("file.write", {"path": "pipe", "content": "x", "overwrite": True, "atomic": False}),
        copies=("file.copy", {"source": "pipe", "destination": "other"}),
    )
    assert "not a regular file" in done.error("reads") and "not a regular file" in done.error("writes")
    assert "pipe or socket" in done.error("copies")


def test_stat_and_list_describe_files_links_and_folders(run):
    lay_out(run.here, {"d/a.csv": "12", "d/b.txt": "", "d/sub/c.tsv": ""})
    (run.here / "d/link").symlink_to("a.csv")
    done = act(
        run,
        link=("file.stat", {"path": "d/link"}),
        followed=("file.stat", {"path": "d/link", "follow_symlinks": True}),
        absent=("file.stat", {"path": "none", "missing_ok": True}),
        missing=("file.stat", {"path": "none"}),
        flat=("file.list", {"path": "d", "include_dirs": True}),
        deep=("file.list", {"path": "d", "pattern": "**/*.{csv,tsv}", **TREE}),
    )
    assert (done.json("link")["type"], done.json("followed")["size"]) == ("symlink", 2)
    assert done.json("absent")["exists"] is False and "missing_ok" in done.error("missing")
    assert [each["relativePath"] for each in done.json("flat")["entries"]] == [
        "a.csv",
        "b.txt",
        "link",
        "sub",
    ]
    assert [each["path"] for each in done.json("deep")["entries"]] == [
        f"{run.here}/d/{name}" for name in ("a.csv", "sub/c.tsv")
    ]
    assert done.json("deep")["files"] == 2


def test_a_copy_keeps_modes_times_and_links_and_merges_into_a_folder(run):
    lay_out(run.here, {"src/sub/tool": "new", "old/sub/tool": "old", "old/own": "own"})
    (run.here / "src/link").symlink_to("sub/tool")
    (run.here / "src/sub/tool").chmod(0o4755)
    os.utime(run.here / "src/sub/tool", (5, 5))
    done = act(
        run,
        fresh=("file.copy", {"source": "src", "destination": "x/y", "create_dirs": True, **TREE}),
        merged=("file.copy", {"source": "src", "destination": "old", "overwrite": True, **TREE}),
        followed=("file.copy", {"source": "src/link", "destination": "plain", "follow_symlinks": True}),
    )
    assert done.json("fresh").items() >= {"files": 2, "bytes": 3}.items()
    assert contents(run.here / "x/y") == {"sub/tool": "new", "link": "-> sub/tool"}
    assert contents(run.here / "old") == {"sub/tool": "new", "link": "-> sub/tool", "own": "own"}
    tool = run.here / "x/y/sub/tool"
    assert (mode_of(tool), tool.stat().st_mtime, contents(run.here)["plain"]) == (0o755, 5, "new")


def test_what_would_lose_data_is_refused(run):
    lay_out(run.here, {"d/sub/f": "f", "g": "g"})
    (run.here / "alias").symlink_to("d")
    (run.here / "to_g").symlink_to("g")
    before, forced = contents(run.here), {"overwrite": True, **TREE}
    cases = {
        "recursive": ("file.copy", {"source": "d", "destination": "e"}),
        "into itself": ("file.copy", {"source": "d", "destination": "alias/sub/e", **forced}),
        "are the same": ("file.move", {"source": "to_g", "destination": "g", **forced}),
        "already exists": ("file.move", {"source": "g", "destination": "d/sub/f"}),
        "a file cannot replace": ("file.move", {"source": "g", "destination": "d", **forced}),
        "which holds": ("file.move", {"source": "d/sub", "destination": "d", **forced}),
        "is a folder": ("file.delete", {"path": "d"}),
        "name the folder": ("file.delete", {"path": "./", **TREE}),
        "root folder": ("file.delete", {"path": "/", "dry_run": True}),
        "missing_ok": ("file.delete", {"path": "none"}),
        "not a folder": ("file.mkdir", {"path": "g/h"}),
    }
    done = act(run, **{f"s{number}": step for number, step in enumerate(cases.values())})
    for number, reason in enumerate(cases):
        assert reason in done.error(f"s{number}")
    assert contents(run.here) == before


@pytest.mark.parametrize("memory", [False, True], ids=["one file system", "two"])
def test_a_move_replaces_a_folder_whole(run, memory):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if memory else run.here) as far:
        lay_out(run.here, {"new/sub/f": "f", "one": "1"})
        lay_out(Path(far), {"live/stale": ""})
        done = act(
            run,
            folder=("file.move", {"source": "new", "destination": f"{far}/live", "overwrite": True, **TREE}),
            single=("file.move", {"source": "one", "destination": f"{far}/one"}),
        )
        assert done.json("folder") and done.json("single")
        assert contents(Path(far)) == {"live/sub/f": "f", "one": "1"}
    assert list(run.here.iterdir()) == []


def test_delete_removes_links_and_never_what_they_lead_to(run):
    lay_out(run.here, {"kept/f": "f", "gone/sub/g": ""})
    (run.here / "gone/link").symlink_to("../kept")
    (run.here / "alias").symlink_to("kept")
    done = act(
        run,
        tree=("file.delete", {"path": "gone", **TREE}),
        link=("file.delete", {"path": "alias/", **TREE}),
        absent=("file.delete", {"path": "gone", "missing_ok": True}),
        made=("file.mkdir", {"path": "kept/a/b"}),
        shared=("file.mkdir", {"path": "kept/c", "mode": "1777"}),
    )
    assert (done.json("tree")["existed"], done.json("absent")["existed"]) == (True, False)
    assert contents(run.here) == {"kept/f": "f"} and not (run.here / "gone").exists()
    assert (mode_of(run.here / "kept/a/b"), mode_of(run.here / "kept/c")) == (0o750, 0o1777)


def test_a_dry_run_checks_and_changes_nothing(run):
    lay_out(run.here, {"d/f": "12"})
    dry, before = {"dry_run": True}, sorted(run.here.rglob("*"))
    placed = {"source": "d", "destination": "x/y", "create_dirs": True, **TREE, **dry}
    done = act(
        run,
        writes=("file.write", {"path": "x/f", "content": "", "create_dirs": True, **dry}),
        copies=("file.copy", placed),
        moves=("file.move", placed),
        deletes=("file.delete", {"path": "d", **TREE, **dry}),
        makes=("file.mkdir", {"path": "x", **dry}),
        taken=("file.write", {"path": "d/f", "content": "", **dry}),
    )
    assert all(done.json(step)["dryRun"] for step in ("writes", "copies", "moves", "deletes", "makes"))
    assert done.json("copies")["bytes"] == 2 and "already exists" in done.error("taken")
    assert sorted(run.here.rglob("*")) == before


@pytest.mark.parametrize(
    ("action", "destination"), [("file.copy", "copy"), ("archive.create", "copy.tar.gz")]
)
def test_a_stop_ends_long_work_and_leaves_nothing(run, action, destination):
    with open(run.here / "huge", "wb") as file:
        file.truncate(8 << 30)
    options = f"{{source: $HERE/huge, destination: $HERE/{destination}}}"
    started = run.start(f"steps: [{{action: {action}, with: {options}}}]")
    wait_for(lambda: list(run.here.glob(".dagu-*")))
    assert run.stop(*started).found.status.steps[0].state == pb.ABORTED
    assert os.listdir(run.here) == ["huge"]
