"""What a worker may do with blobs, and which runs it is given."""

import os
from contextlib import closing

import grpc
import pytest

from dagu_common.files.trees import BLOB_BYTES, digest_of
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from tests.support.raw_worker import RawWorker
from tests.support.site import Site
from tests.support.waiting import wait_for


class Holder(RawWorker):
    """It runs one attempt of a DAG that has a dependency of its own."""

    def begin(self):
        self.site.put(f"{self.name}.txt", self.name)
        self.amend(f"dependencies: {self.name}.txt")
        self.hello(features=list(Feature))
        self.task = self.take_task()
        return self

    def amend(self, line):
        self.site.write(self.name, f"{(self.site.dags / f'{self.name}.yaml').read_text()}\n{line}")

    def request(self, digest, **fields):
        usual = {"instance": self.instance, "attempt_id": self.task.attempt_id, "limit": BLOB_BYTES}
        return pb.BlobRequest(digest=digest, **usual | fields)

    def put(self, data, **fields):
        assert self.stub.PutBlob(self.request(digest_of(data), data=data, **fields)).error == ""
        return digest_of(data)

    def get(self, digest, **fields):
        return self.stub.GetBlob(self.request(digest, **fields)).data


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with closing(Site(tmp_path_factory.mktemp("blobs"))) as site:
        site.coordinator("--coordinator.stale-threshold=1h")
        yield site


@pytest.fixture
def pair(served):
    with closing(Holder(served)) as one, closing(Holder(served)) as other:
        yield one, other


def refused(words):
    return pytest.raises(grpc.RpcError, match=words)


def tree_of(data):
    entry, blob = pb.TreeEntry(path=b"a", size=len(data)), pb.Blob(digest=digest_of(data), size=len(data))
    return pb.Tree(entries=[entry], blobs=[blob]).SerializeToString()


def test_a_worker_reads_only_what_its_own_running_attempt_names(pair):
    one, other = (each.begin() for each in pair)
    [shipped] = pb.Tree.FromString(one.get(one.task.dependencies)).blobs
    own = one.put(b"0123456789")
    assert (one.get(shipped.digest), one.get(own, offset=2, limit=3)) == (one.name.encode(), b"234")

    for digest in (one.task.dependencies, shipped.digest, own):
        with refused("has no such blob"):
            other.get(digest)
        with refused("not running on this worker"):
            other.get(digest, attempt_id=one.task.attempt_id)
    one.report(one.task, pb.SUCCEEDED)
    for call in (lambda: one.get(own), lambda: one.put(b"late")):
        with refused("not running on this worker"):
            call()


def test_knowing_a_digest_gives_no_way_to_a_blob(pair):
    one, other = (each.begin() for each in pair)
    secret = os.urandom(100)
    one.put(secret)
    theirs = one.put(tree_of(secret), is_tree=True)

    assert "damaged" in other.stub.PutBlob(other.request(digest_of(secret), data=b"guess")).error
    with refused("the uploaded blob is not here"):
        other.stub.PutBlob(other.request(digest_of(secret)))
    with refused("has not put"):
        other.put(tree_of(secret), is_tree=True)
    other.put(tree_of(secret))  # As mere bytes.
    for holder in pair:
        status = pb.DAGRunStatus(state=pb.SUCCEEDED, artifacts=theirs)
        report = pb.StatusReport(attempt_id=holder.task.attempt_id, sequence=1, status=status)
        next(holder.stub.ReportStatus(iter([pb.StatusBatch(instance=holder.instance, reports=[report])])))

    assert [each.site.artifacts(each.name) for each in pair] == [{"a": secret}, {}]


def test_a_blob_that_is_not_as_the_protocol_says_is_refused(pair):
    one = pair[0].begin()
    with refused("bytes at most"):
        one.put(bytes(BLOB_BYTES + 1))
    with refused("bad entry"):
        one.put(pb.Tree(entries=[pb.TreeEntry(path=b"../a")]).SerializeToString(), is_tree=True)
    with refused("SHA-256"):
        one.get("../../dagu.db")


def test_a_run_waits_for_a_worker_with_its_features_and_holds_up_no_other(served, pair):
    old, new = pair
    old.hello(features=["artifacts", "time travel"])
    plain = (served.dags / f"{old.name}.yaml").read_text()
    old.amend("on_disconnect: stop\nartifacts: {enabled: true}")
    waiting = served.enqueue(old.name)
    served.write(old.name, plain)

    assert old.take_task().run_id != waiting
    reason = "no worker that could take it supports on_disconnect; upgrade one"
    wait_for(lambda: served.run(old.name, waiting).waiting == reason)

    new.hello(labels={"only": old.name}, features=list(Feature))
    assert new.next_task().run_id == waiting
