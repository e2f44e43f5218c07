"""One suite for the three places that blobs can be in."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest

from dagu_common.clock import HOUR
from dagu_common.files.packing import Packed
from dagu_common.files.trees import BLOB_BYTES, digest_of
from dagu_coordinator.store.blobs import copies, owners
from dagu_coordinator.store.blobs.blob_store import LostBlobError
from dagu_coordinator.store.blobs.place import BlobStoreError
from tests.support.site import Site
from tests.support.waiting import free_port


class Shelf:
    def __init__(self, site):
        self.site, self.store, self.blobs = site, site.installation.store, site.installation.blobs
        self.place = self.blobs._place(site.installation.config.blobs_url)

    def put(self, data, run=1):
        blob = Packed(digest_of(data), data)
        self.blobs.put(blob, lambda tx, digest: owners.give(tx, [(run, digest)], is_tree=False))
        return blob.digest

    def drop(self, run):
        self.store.write(partial(owners.release, runs=[run]))
        self.blobs.free_unnamed()

    def let_an_hour_pass(self):
        self.store.write(lambda tx: tx.run("UPDATE blobs SET check_at = check_at - ?", HOUR + 1))
        self.blobs.free_unnamed()

    def totals(self):
        return tuple(map(sum, zip((0, 0), *self.store.read(copies.totals).values(), strict=True)))

    def pause(self, monkeypatch, method):
        """The first call of it on the place stops before it acts. Returns `reached` and `go_on`."""
        reached, go_on, original = threading.Event(), threading.Event(), getattr(self.place, method)

        def paused(*arguments):
            if not reached.is_set():
                self.paused_on = arguments[0]
                reached.set()
                assert go_on.wait(60)
            return original(*arguments)

        monkeypatch.setattr(self.place, method, paused)
        return reached, go_on


@pytest.fixture
def shelf(blob_site):
    return Shelf(blob_site)


def test_a_blob_is_stored_once_and_stays_until_the_last_run_that_names_it_goes(shelf):
    data = os.urandom(BLOB_BYTES)
    with ThreadPoolExecutor(4) as threads:
        [digest] = set(threads.map(partial(shelf.put, data), range(4)))
    for run in range(3):
        shelf.drop(run)
    [name] = shelf.site.blob_rows()
    assert (shelf.blobs.get(digest), shelf.totals()) == (data, (1, BLOB_BYTES))

    shelf.drop(3)

    assert (shelf.site.blob_rows(), shelf.place.read(name), shelf.totals()) == ([], None, (0, 0))


def test_a_removal_that_is_frozen_half_way_cannot_take_a_new_upload(shelf, monkeypatch):
    digest = shelf.put(b"data", run=1)
    reached, go_on = shelf.pause(monkeypatch, "remove")
    with ThreadPoolExecutor(1) as thread:
        removal = thread.submit(shelf.drop, 1)
        assert reached.wait(60)
        shelf.put(b"data", run=2)
        go_on.set()
        removal.result()

    assert (shelf.blobs.get(digest), len(shelf.site.blob_rows())) == (b"data", 1)


def test_an_upload_that_is_frozen_until_it_is_given_up_fails_and_leaves_nothing(shelf, monkeypatch):
    reached, go_on = shelf.pause(monkeypatch, "write")
    with ThreadPoolExecutor(1) as thread:
        upload = thread.submit(shelf.put, b"data")
        assert reached.wait(60)
        shelf.blobs.free_unnamed()
        assert len(shelf.site.blob_rows()) == 1
        shelf.let_an_hour_pass()
        go_on.set()
        with pytest.raises(BlobStoreError, match="given up"):
            upload.result()

    shelf.blobs.free_unnamed()
    assert (shelf.site.blob_rows(), shelf.place.read(shelf.paused_on)) == ([], None)


def test_a_blob_that_is_freed_while_it_is_being_reused_is_stored_again(shelf, monkeypatch):
    digest, read = shelf.put(b"data", run=1), shelf.place.read

    def read_and_lose(name):
        data = read(name)
        monkeypatch.undo()
        shelf.drop(1)
        return data

    monkeypatch.setattr(shelf.place, "read", read_and_lose)
    shelf.put(b"data", run=2)

    assert shelf.blobs.get(digest) == b"data"


@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_lost_bytes_are_never_served_and_the_next_put_mends_them(shelf, fault):
    digest, [name] = shelf.put(b"data"), shelf.site.blob_rows()
    shelf.place.remove([name])
    if fault == "damaged":
        shelf.place.write(name, b"dada")
    with pytest.raises(LostBlobError, match=f"{digest[:12]} is {fault}"):
        shelf.blobs.get(digest)

    shelf.put(b"data", run=2)
    shelf.blobs.free_unnamed()

    assert (shelf.blobs.get(digest), shelf.totals(), shelf.place.read(name)) == (b"data", (1, 4), None)


def test_dependencies_are_held_for_their_run_and_go_after_it(shelf):
    site = shelf.site
    site.put("lib/a", "one")
    site.write("job", "dependencies: lib\nsteps: [{run: 'true'}]")
    site.enqueue("job", "r")
    shelf.let_an_hour_pass()
    assert len(site.blob_rows()) == 2

    shelf.drop(site.run("job").attempt.run)

    assert site.blob_rows() == []
    site.enqueue("job", "again")
    shelf.drop(site.run("job").attempt.run)
    assert shelf.blobs.tree(site.run("job").attempt.dependencies).reader("lib/a")(0, 9) == b"one"


def test_a_folder_that_cannot_be_written_is_named(site):
    (site.root / "file").touch()
    site.env["DAGU_ARTIFACT_DIR"] = str(site.root / "file/blobs")
    with pytest.raises(
        BlobStoreError, match=f"cannot write to the blob store {site.root}/file/blobs: Not a dir"
    ):
        Shelf(site).put(b"data")
    assert "Not a directory" in site.installation.blobs.fault


@pytest.mark.long
def test_what_was_stored_before_a_bucket_was_named_is_still_read_and_freed(site, s3):
    before = Shelf(site).put(b"before", run=1)
    site.close()
    del site.installation
    site.env |= s3.settings()
    shelf = Shelf(site)
    after = shelf.put(b"after", run=2)

    assert (shelf.blobs.get(before), shelf.blobs.get(after)) == (b"before", b"after")
    assert [after in name for name in s3.names(site.env["DAGU_BLOBS_URL"])] == [True]
    shelf.drop(1)
    shelf.drop(2)
    assert (s3.names(site.env["DAGU_BLOBS_URL"]), list(site.home.glob("data/blobs/*/*"))) == ([], [])


@pytest.mark.long
@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"DAGU_BLOBS_SECRET_ACCESS_KEY": "wrong"}, "the service answered SignatureDoesNotMatch"),
        ({"DAGU_BLOBS_ENDPOINT": "http://127.0.0.1:{closed}"}, "connection refused"),
        (
            {"DAGU_BLOBS_ENDPOINT": "https://{address}"},
            "the endpoint does not speak TLS; does blobs.endpoint need http://?",
        ),
    ],
)
def test_a_bucket_that_cannot_be_used_says_why_in_one_line(tmp_path, s3, wrong, cause):
    address = s3.settings()["DAGU_BLOBS_ENDPOINT"].removeprefix("http://")
    wrong = {name: value.format(closed=free_port(), address=address) for name, value in wrong.items()}
    with closing(Site(tmp_path, **s3.settings() | wrong)) as site, pytest.raises(BlobStoreError) as raised:
        Shelf(site).put(b"data")
    assert str(raised.value) == f"cannot write to the blob store {site.env['DAGU_BLOBS_URL']}: {cause}"


@pytest.mark.long
def test_a_line_end_after_a_credential_is_dropped_and_one_within_it_is_refused(site, s3):
    site.put("script", "shipped")
    site.write("job", "steps: [{id: a, run: cat script, dependencies: script}]")
    site.env |= s3.settings()
    for name in ("DAGU_BLOBS_ACCESS_KEY_ID", "DAGU_BLOBS_SECRET_ACCESS_KEY"):
        site.env[name] += "\n"
    assert "shipped" in site.dagu("start", "job").stdout

    site.env["DAGU_BLOBS_ACCESS_KEY_ID"] += "more"
    assert "blobs.access_key_id must be one line" in site.dagu("start", "job", exits=1).stderr
