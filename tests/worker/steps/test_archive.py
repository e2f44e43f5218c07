import gzip
import io
import os
import random
import subprocess
import tarfile
import zipfile

import py7zr
import pytest

from dagu_common import extras
from dagu_common.errors import DaguError
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.steps.archive import formats
from tests.support.actions import act, contents, lay_out
from tests.support.waiting import wait_for

FILES = {"a.csv": "1,2\n", "sub/zoë.txt": "text", "sub/empty": ""}
LINK, HARD, DEVICE = tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE


def tar(*members):
    """Each member is a name with its text, or with its type and target."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        for name, *rest in members:
            info, content = tarfile.TarInfo(name), rest[0].encode() if len(rest) == 1 else b""
            info.size, info.mode = len(content), 0o4755
            if len(rest) == 2:
                info.type, info.linkname = rest
            archive.addfile(info, io.BytesIO(content))
    return data.getvalue()


def zipped(files, method=zipfile.ZIP_STORED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def extracting(source, destination="out", **options):
    return "archive.extract", {"source": source, "destination": destination, **options}


def creating(source, destination, **options):
    return "archive.create", {"source": source, "destination": destination, **options}


@pytest.mark.long
def test_every_format_gives_back_what_it_was_given(run):
    lay_out(run.here / "logs", FILES)
    (run.here / "logs/link").symlink_to("sub/empty")
    (run.here / "logs/a.csv").chmod(0o700)
    os.utime(run.here / "logs/a.csv", (10**9, 10**9))
    trees, singles = (
        ["zip", "tar", "tgz", "tar.bz2", "tar.xz", "tar.zstd", "tar.lz4"],
        ["gz", "bz2", "xz", "zst", "lz4"],
    )
    steps = {}
    for number, ending in enumerate(trees + singles):
        source = "logs" if ending in trees else "logs/a.csv"
        steps[f"c{number}"] = creating(source, f"made/a.csv.{ending}", verify_integrity=True)
        steps[f"x{number}"] = extracting(f"made/a.csv.{ending}", ending)
    done = act(run, **steps, listed=("archive.list", {"source": "made/a.csv.zip"}))
    for number, ending in enumerate(trees):
        assert done.json(f"c{number}")["filesAdded"] == done.json(f"x{number}")["filesExtracted"] == 4
        assert contents(run.here / ending / "logs") == {**FILES, "link": "-> sub/empty"}
        status = (run.here / ending / "logs/a.csv").stat()
        assert (status.st_mode & 0o777, status.st_mtime) == (0o700, 10**9)
    assert [contents(run.here / ending) for ending in singles] == [{"a.csv": "1,2\n"}] * len(singles)
    first = {
        "path": "logs/a.csv",
        "size": 4,
        "mode": "-rwx------",
        "modTime": "2001-09-09T01:46:40Z",
        "isDir": False,
    }
    assert done.json("listed")["files"][1] == first
    assert subprocess.check_output(["tar", "-xOf", run.here / "made/a.csv.tgz", "logs/a.csv"]) == b"1,2\n"


def test_entries_are_chosen_and_renamed(run):
    archive = tar(
        ("./top/a.csv", "a"), ("top/x/b.csv", "b"), ("top/x/c.txt", "c"), ("top/h.csv", HARD, "top/a.csv")
    )
    lay_out(run.here, {"misnamed.zip": gzip.compress(archive), "d/keep.txt": "k", "d/x/drop.log": ""})
    done = act(
        run,
        chosen=extracting("misnamed.zip", include=["**/*.csv"], exclude=["**/x/**"], strip_components=1),
        flat=extracting("misnamed.zip", "flat", preserve_paths=False),
        inside=creating("d/.", "d/self.tar", exclude=["x/**"]),
        listed=("archive.list", {"source": "d/self.tar"}),
    )
    assert (
        done.json("chosen").items() >= {"filesExtracted": 2, "bytesExtracted": 2, "filesSkipped": 2}.items()
    )
    assert contents(run.here / "out") == {"a.csv": "a", "h.csv": "a"}
    assert (run.here / "out/a.csv").stat().st_mode & 0o7000 == 0
    assert sorted(contents(run.here / "flat")) == ["a.csv", "b.csv", "c.txt", "h.csv"]
    assert [each["path"] for each in done.json("listed")["files"]] == ["keep.txt"]


def test_nothing_is_replaced_unless_asked_and_a_dry_run_writes_nothing(run):
    lay_out(run.here, {"a.tar": tar(("new", "n"), ("old", "n")), "out/old": "o", "yes/old": "o"})
    done = act(
        run,
        taken=extracting("a.tar"),
        forced=extracting("a.tar", "yes", overwrite=True),
        dry=extracting("a.tar", "dry/x", dry_run=True),
        made=creating("out", "a.tar"),
        dry_made=creating("out", "dry/a.zip", dry_run=True),
    )
    assert "overwrite" in done.error("taken") and "overwrite" in done.error("made")
    assert (contents(run.here / "out"), contents(run.here / "yes")) == (
        {"old": "o"},
        {"new": "n", "old": "n"},
    )
    assert (done.json("dry")["bytesExtracted"], done.json("dry_made")["filesAdded"]) == (2, 1)
    assert sorted(os.listdir(run.here)) == ["a.tar", "out", "yes"]


def test_an_archive_cannot_reach_outside_its_destination(run):
    outside = run.here / "outside"
    lay_out(outside, {"file": "safe"})
    unsafe = [
        [("../outside/new", "x")],
        [(f"{outside}/new", "x")],
        [("link", LINK, str(outside))],
        [("link", LINK, "../outside")],
        [("link", LINK, "a"), ("link/new", "x")],
        [("up", LINK, "here/.."), ("here", LINK, ".")],
        [("loop", LINK, "loop")],
        [("hard", HARD, "../outside/file")],
        [("hard", HARD, f"{outside}/file")],
        [("door/new", "x")],
        [("link", LINK, "door/file")],
        [("pipe", DEVICE, "")],
    ]
    archives = [tar(("good", "g"), *members) for members in unsafe] + [zipped({"good": "g", "..\\new": "x"})]
    steps = {}
    for number, data in enumerate(archives):
        lay_out(run.here, {f"{number}.bin": data})
        (run.here / f"out{number}").mkdir()
        (run.here / f"out{number}/door").symlink_to("../outside")
        steps[f"strict{number}"] = extracting(f"{number}.bin", f"out{number}", overwrite=True)
        steps[f"lax{number}"] = extracting(f"{number}.bin", f"out{number}", continue_on_error=True)
    done = act(run, **steps)
    for number in range(len(archives)):
        # It could not have written "good" if the refused extraction had left it there.
        assert done.json(f"lax{number}")["errors"] == [done.error(f"strict{number}")]
        assert contents(run.here / f"out{number}").keys() - {"here", "link"} == {"door", "good"}
    assert contents(outside) == {"file": "safe"} and not (run.here / "new").exists()


def test_a_link_in_the_destination_is_replaced_or_followed_only_within_it(run):
    lay_out(run.here, {"a.tar": tar(("file", "new"), ("alias/f", "f")), "victim": "safe", "out/real/old": ""})
    (run.here / "out/file").symlink_to("../victim")
    (run.here / "out/alias").symlink_to("real")
    assert act(run, step=extracting("a.tar", overwrite=True)).json("step")
    assert contents(run.here / "out") == {"file": "new", "alias": "-> real", "real/f": "f", "real/old": ""}
    assert (run.here / "victim").read_text() == "safe"


def test_an_archive_cannot_expand_beyond_its_limits(run):
    zeros = "\0" * 3_000_000
    archives = {
        "zeros.gz": gzip.compress(zeros.encode()),
        "bzip2.zip": zipped({"z": zeros}, zipfile.ZIP_BZIP2),
        "lzma.zip": zipped({"z": zeros}, zipfile.ZIP_LZMA),
        "many.tar": tar(*((str(number), "") for number in range(4))),
        "deep.tar": tar(("a/b/c/d/e", "")),
        "header.tgz": gzip.compress(tar(("n" * 2_000_000, ""))),
    }
    lay_out(run.here, archives)
    limits = {"max_bytes": 2_000_000, "max_entries": 3, "continue_on_error": True}
    done = act(
        run,
        **{f"s{number}": extracting(name, **limits) for number, name in enumerate(archives)},
        raised=extracting("bzip2.zip", "big", max_bytes=3_000_000),
        unlimited=extracting("lzma.zip", "big", max_bytes=0, overwrite=True),
    )
    for number, reason in enumerate(["max_bytes"] * 3 + ["max_entries"] * 2 + ["limit of 1 MiB"]):
        assert reason in done.error(f"s{number}")
    assert done.json("raised")["bytesExtracted"] == done.json("unlimited")["bytesExtracted"] == 3_000_000
    assert sorted(os.listdir(run.here)) == sorted([*archives, "big"])


def test_a_damaged_archive_fails_and_leaves_nothing(run):
    whole = tar(("a", "a"), ("b", random.Random(0).randbytes(5000).hex()))
    packed, bad_zip = gzip.compress(whole), zipped({"a": "a", "b": "right"}).replace(b"right", b"wrong")
    archives = {
        "cut.tgz": packed[:-500],
        "checksum.tgz": packed[:-8] + bytes(8),
        "cut.tar": whole[:3000],
        "cut_header.tar": whole[:1100],
        "bad_header.tar": whole[:1024] + b"?" + whole[1025:],
        "bad.zip": bad_zip,
        "page.zip": b"<html>",
        "empty.tar": b"",
        "old.bin": b"Rar!\x1a\x07\x01\x00",
    }
    lay_out(run.here, archives)
    done = act(
        run,
        **{f"s{number}": extracting(name) for number, name in enumerate(archives)},
        verified=("archive.list", {"source": "bad.zip", "verify_integrity": True}),
        salvaged=extracting("bad.zip", "part", continue_on_error=True),
    )
    errors = [done.error(f"s{number}") for number in range(len(archives))]
    assert "RAR archives are not supported" in errors[-1] and "CRC" in done.error("verified")
    assert sorted(os.listdir(run.here)) == sorted([*archives, "part"])
    assert contents(run.here / "part") == {"a": "a"}


@pytest.mark.long
def test_an_encrypted_7z_needs_its_password(run):
    lay_out(run.here / "d", FILES)
    (run.here / "d/link").symlink_to("a.csv")
    with py7zr.SevenZipFile(run.here / "a.7z", "w", password="open sesame") as archive:
        archive.writeall(run.here / "d", "d")
    done = act(
        run,
        none=extracting("a.7z"),
        wrong=extracting("a.7z", password="other"),
        right=extracting("a.7z", password="open sesame"),
        made=creating("d", "b.7z"),
        locked=creating("d", "b.zip", password="x"),
    )
    assert 'set "password"' in done.error("none") and "password is wrong" in done.error("wrong")
    assert done.json("right") and contents(run.here / "out/d") == {**FILES, "link": "-> a.csv"}
    assert "cannot be made" in done.error("made") and "cannot be made" in done.error("locked")


def test_what_cannot_be_archived_is_named(run):
    lay_out(run.here, {"d/f": "f", "far/g": "g"})
    os.mkfifo(run.here / "d/pipe")
    (run.here / "d/far").symlink_to("../far")
    (run.here / "d/loop").symlink_to(".")
    done = act(
        run,
        strict=creating("d", "no.zip"),
        lax=creating("d", "a.zip", follow_symlinks=True, continue_on_error=True),
        back=extracting("a.zip"),
        single=creating("d", "no.gz"),
    )
    assert "d/pipe" in done.error("strict") and "use tar.gz" in done.error("single")
    assert len(done.json("lax")["errors"]) == 2
    assert contents(run.here / "out") == {"d/f": "f", "d/far/g": "g"} and not list(run.here.glob("no.*"))


@pytest.mark.parametrize("options", ["max_bytes: 0", "exclude: huge"])
def test_a_stop_ends_an_extraction_and_leaves_nothing(run, options):
    huge = tarfile.TarInfo("huge")
    huge.size = 8 << 30
    with open(run.here / "a.tar", "wb") as file:
        file.write(tar(("first", "f"))[:1024] + huge.tobuf())
        file.truncate(9 << 30)
    step = f"{{action: archive.extract, with: {{source: a.tar, destination: out, {options}}}}}"
    started = run.start(f"working_dir: $HERE\nsteps: [{step}]")
    wait_for(lambda: list(run.here.glob(".dagu-*")))
    assert run.stop(*started).found.status.steps[0].state == pb.ABORTED
    assert os.listdir(run.here) == ["a.tar"]


def test_only_the_formats_outside_the_standard_library_need_the_extra(monkeypatch):
    monkeypatch.setitem(extras.EXTRAS, "archive", "not_installed")
    assert formats.decompressed(io.BytesIO(gzip.compress(b"x")), "gz").read() == b"x"
    with pytest.raises(DaguError, match=r"lz4 format needs an extra.*dagu-py\[archive\]"):
        formats.decompressed(io.BytesIO(), "lz4")
