"""From a folder to blobs and back."""

import os
import random
import re
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_common.errors import InvalidError
from dagu_common.files import trees
from dagu_common.files.packing import Packing, files_in
from dagu_common.files.paths import path_matches, source_fault
from dagu_common.files.scanning import Links, Scan
from dagu_common.files.trees import BLOB_BYTES, DIRECTORY, FILE, LINK, Extent, Limits
from dagu_common.files.unpacking import Unpacking
from dagu_common.proto import worker_pb2 as pb

ROOMY = Limits(Extent(2**40, 10**6), "most")
PATHS = ["a.py", ".env", "data[1].csv", "lib/b.py", "lib/deep/c.py", "lib/deep/d.txt", "z ü/e f.sh"]


def fill(root, files):
    for path, data in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data)


def scanned(root, *patterns, links=Links.FOLLOW, limits=ROOMY):
    scan = Scan(str(root), links, limits)
    assert all(map(scan.add, patterns or ["."]))
    return scan.found


def files(found):
    return [each.path for each in found if each.kind == FILE]


def packed(root, before=None, links=Links.FOLLOW):
    packing = Packing(scanned(root, links=links), files_in(str(root)), before)
    return packing, dict(packing.blobs())


def unpack(packing, blobs, root):
    tree = trees.parse(packing.manifest().data)
    unpacking = Unpacking(str(root), tree)
    for data in [blobs[blob.digest] for blob in tree.blobs] or [b""]:
        unpacking.write(data)


def contents(root):
    return {
        path.relative_to(root): path.is_file() and (path.read_bytes(), path.stat().st_mode & 0o100)
        for path in root.rglob("*")
    }


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("./a.py", ["a.py"]),
        ("lib/", PATHS[3:6]),
        ("lib/**", PATHS[3:6]),
        ("*.py", ["a.py"]),
        ("**/*.py", ["a.py", "lib/b.py", "lib/deep/c.py"]),
        ("**/**/deep/**/?.txt", ["lib/deep/d.txt"]),
        ("lib/*/[^c].*", ["lib/deep/d.txt"]),
        ("data[1].csv", ["data[1].csv"]),
        ("z ü/*", ["z ü/e f.sh"]),
        ("*", sorted(PATHS)),
    ],
)
def test_a_pattern_selects_files_with_the_folders_that_lead_to_them(tmp_path, pattern, expected):
    fill(tmp_path, dict.fromkeys([*PATHS, ".git/config", "lib/.git"], b""))

    found = scanned(tmp_path, pattern, pattern)

    assert files(found) == expected
    folders = {str(parent) for path in expected for parent in Path(path).parents} - {"."}
    assert {each.path for each in found if each.kind == DIRECTORY} == folders


@pytest.mark.parametrize("pattern", ["none", "*.md", "a.py/x", "a.py/*", "**/none", "LIB"])
def test_a_pattern_may_match_nothing(tmp_path, pattern):
    fill(tmp_path, dict.fromkeys(PATHS, b""))
    assert not Scan(str(tmp_path), Links.FOLLOW, ROOMY).add(pattern)


def test_a_path_is_matched_as_a_folder_is_searched():
    assert [each for each in PATHS if path_matches(each, "**/*.py")] == ["a.py", "lib/b.py", "lib/deep/c.py"]
    assert [each for each in PATHS if path_matches(each, "lib/*")] == ["lib/b.py"]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("/etc/passwd", "path must be relative"),
        ("~/x", "path must be relative"),
        ("C:/x", "path must be relative"),
        ("lib/../../x", "escapes"),
        ("lib/.git/config", ".git"),
        ("lib/[a", "invalid glob"),
        ("a\0b", "NUL"),
    ],
)
def test_some_patterns_can_name_no_dependency(pattern, cause):
    assert cause in source_fault(pattern)


def test_a_mounted_volume_is_read_through_its_links(tmp_path):
    fill(tmp_path, {"..2026_01_01/run.sh": b"x", "..2026_01_01/lib/b.py": b"y"})
    (tmp_path / "..data").symlink_to("..2026_01_01")
    for name in ("run.sh", "lib"):
        (tmp_path / name).symlink_to(f"..data/{name}")

    assert files(scanned(tmp_path)) == files(scanned(tmp_path, "**/*.*")) == ["lib/b.py", "run.sh"]


@pytest.mark.parametrize("pattern", ["lib", "lib/*", "lib/link", "lib/link/x"])
@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("../../outside", "escapes"),
        ("none", "leads to nothing"),
        ("..", "circle"),
        ("link", "leads to nothing"),
    ],
)
def test_a_bad_link_is_refused_if_it_is_selected_and_passed_by_if_not(tmp_path, pattern, target, cause):
    fill(tmp_path, {"dags/lib/b.py": b"", "outside/x": b"secret"})
    (tmp_path / "dags/lib/link").symlink_to(target)

    with pytest.raises(InvalidError, match=f'symlink "lib/link" .*{cause}'):
        scanned(tmp_path / "dags", pattern)
    assert files(scanned(tmp_path / "dags", "**/*.py")) == ["lib/b.py"]


def test_a_pipe_is_refused_in_a_source_and_left_out_elsewhere(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with pytest.raises(InvalidError, match="special file"):
        scanned(tmp_path, "pipe")

    scan = Scan(str(tmp_path), Links.IGNORE, ROOMY)
    scan.add(".")
    assert (scan.found, sorted(scan.ignored)) == ([], ["link", "pipe"])


def test_the_limits_are_exact_and_name_their_settings(tmp_path):
    fill(tmp_path, {"lib/a": b"12345", "lib/b": b"678"})
    assert scanned(tmp_path, limits=Limits(Extent(8, 3), "most"))
    for limits, words in [
        (Limits(Extent(7, 3), "most"), "7 bytes (most_size)"),
        (Limits(Extent(8, 2), "most"), "2 entries (most_entries)"),
        (Limits(Extent(8, 3), "most", used=Extent(1, 0)), "8 bytes"),
    ]:
        with pytest.raises(InvalidError, match=re.escape(f"exceeds the limit of {words}")):
            scanned(tmp_path, limits=limits)


NAMES = st.sampled_from(["a", "a.b", "a b", "é😀", "-x", "\n", os.fsdecode(b"\xff")])
SIZES = st.sampled_from([0, 1, 5000, 128 << 10, (128 << 10) + 1, BLOB_BYTES, 2 * BLOB_BYTES + 1])
FOLDERS = st.recursive(SIZES, lambda inner: st.dictionaries(NAMES, inner, max_size=7), max_leaves=14)


@settings(max_examples=25)
@given(st.dictionaries(NAMES, FOLDERS, min_size=1, max_size=4))
def test_any_folder_comes_back_as_it_was(layout):
    def build(path, node):
        if isinstance(node, int):
            path.write_bytes(random.Random(str(path.parts[-2:]).encode(errors="replace")).randbytes(node))
            path.chmod(0o755 if node % 2 else 0o644)
        else:
            path.mkdir()
            for name, inner in node.items():
                build(path / name, inner)

    with tempfile.TemporaryDirectory() as folder:
        source, copy = Path(folder, "source"), Path(folder, "copy")
        build(source, layout)
        copy.mkdir()
        unpack(*packed(source), copy)
        assert contents(copy) == contents(source)


def test_a_change_to_one_file_of_many_is_seen_at_once_and_costs_one_blob(tmp_path):
    fill(tmp_path, {f"lib/{number}": b"%500d" % number for number in range(2000)})
    before, blobs = packed(tmp_path)
    fill(tmp_path, {"lib/1999": b"%500d" % 0})

    after, fresh = packed(tmp_path, before)

    assert (4 < len(blobs) < 20, len(fresh)) == (True, 1)
    assert after.tree == packed(tmp_path)[0].tree != before.tree


def test_a_file_that_grows_or_vanishes_while_it_is_packed_leaves_a_sound_tree(tmp_path):
    fill(tmp_path, {"grows": b"ab", "shrinks": b"cd", "vanishes": b"ef"})
    packing = Packing(scanned(tmp_path), files_in(str(tmp_path)))
    fill(tmp_path, {"grows": b"abXX", "shrinks": b"c"})
    (tmp_path / "vanishes").unlink()

    assert [blob.data for blob in packing.blobs()] == [b"abc"]
    assert [(each.path, each.size) for each in trees.parse(packing.manifest().data).entries] == [
        (b"grows", 2),
        (b"shrinks", 1),
    ]


def test_links_are_kept_as_links_and_nothing_is_written_through_one(tmp_path):
    fill(tmp_path, {"source/out/a": b"new", "source/b": b"new", "elsewhere/a": b"old"})
    (tmp_path / "source/link").symlink_to("out/a")
    (copy := tmp_path / "copy").mkdir()
    (copy / "out").symlink_to(tmp_path / "elsewhere")
    (copy / "b").symlink_to(tmp_path / "elsewhere/a")

    unpack(*packed(tmp_path / "source", links=Links.KEEP), copy)

    assert contents(copy) == contents(tmp_path / "source")
    assert (os.readlink(copy / "link"), (tmp_path / "elsewhere/a").read_bytes()) == ("out/a", b"old")


@pytest.mark.parametrize(
    "entries",
    [
        *([{"path": path}] for path in (b"", b"/a", b"..", b"../a", b"a/b", b"a\0")),
        [{"path": b"a", "kind": DIRECTORY}, {"path": b"a/.."}],
        [{"path": b"a", "kind": LINK, "target": b"/etc"}, {"path": b"a/b"}],
        [{"path": b"a", "kind": DIRECTORY}, {"path": b"a", "kind": LINK}],
        [{"path": b"a", "kind": 7}],
        [{"path": b"a", "size": 1}],
    ],
)
def test_a_tree_that_could_lead_outside_or_does_not_add_up_is_refused(entries):
    with pytest.raises(InvalidError, match="the list of files"):
        trees.parse(pb.Tree(entries=entries).SerializeToString())


@pytest.mark.parametrize("path", [b"", b".", b"/a", b"../a", b"a/..", b"a\0"])
def test_a_deletion_that_could_lead_outside_is_refused(path):
    with pytest.raises(InvalidError, match="the list of files"):
        trees.parse(pb.Tree(deleted=[path]).SerializeToString())
