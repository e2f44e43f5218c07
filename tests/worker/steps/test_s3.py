import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count

import pytest

from dagu_common.protocol.states import State
from tests.support.action_results import assert_errors, steps
from tests.support.proxy import Proxy
from tests.support.s3 import KEY, SECRET
from tests.support.servers import WebServer
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.long
_numbers = count()


class Folder:
    """A prefix that nothing has used, which a DAG writes as `@/`."""

    def __init__(self, run, s3):
        self.run, self.s3, self.client, self.prefix = run, s3, s3.client(), f"steps{next(_numbers)}/"

    def dag(self, port=None, **actions):
        text = f"working_dir: $HERE\ns3: {{{self.s3.options(port)}}}\n{steps(**actions)}"
        return text.replace("@/", self.prefix)

    def __call__(self, **actions):
        return self.run(self.dag(**actions))

    def put(self, *keys, data=b"x"):
        def put(key):
            return self.client.put_object(Bucket="bucket", Key=self.prefix + key, Body=data)

        with ThreadPoolExecutor(4) as threads:
            list(threads.map(put, keys))

    def keys(self, entries=None):
        if entries is None:
            entries = self.client.list_objects_v2(Bucket="bucket", Prefix=self.prefix).get("Contents", [])
        return [(each.get("key") or each["Key"]).removeprefix(self.prefix) for each in entries]

    def unfinished(self):
        return self.client.list_multipart_uploads(Bucket="bucket", Prefix=self.prefix).get("Uploads", [])


@pytest.fixture
def folder(run, s3):
    return Folder(run, s3)


@pytest.mark.parametrize("size", [0, 1000, (70 << 20) + 1])
def test_a_file_goes_up_with_its_attributes_and_comes_back_the_same(folder, tmp_path, size):
    (tmp_path / "report.csv").write_bytes(data := os.urandom(size))
    key = "zoë + 50% #1?.csv"
    ran = folder(
        up=f"s3.upload | key: '@/{key}', source: report.csv, storage_class: STANDARD_IA, "
        "metadata: {version: 1.10}, tags: {team: a b}",
        down=f"s3.download | key: '@/{key}', destination: new/copy",
    )

    assert_errors(ran)
    up, down = json.loads(ran.out("up")), json.loads(ran.out("down"))
    where = {"Bucket": "bucket", "Key": folder.prefix + key}
    stored = folder.client.head_object(**where)
    etag = stored["ETag"].strip('"')
    both = {"success": True, "uri": f"s3://bucket/{where['Key']}", "size": size, "contentType": "text/csv"}
    assert up.items() >= {**both, "etag": etag, "storageClass": "STANDARD_IA"}.items()
    assert down.items() >= {**both, "etag": etag, "destination": f"{tmp_path}/new/copy"}.items()
    assert (tmp_path / "new/copy").read_bytes() == data
    assert ([*stored["Metadata"].values()], stored["StorageClass"]) == (["1.10"], "STANDARD_IA")
    assert folder.client.get_object_tagging(**where)["TagSet"] == [{"Key": "team", "Value": "a b"}]


def test_a_list_is_by_any_prefix_and_says_when_it_is_cut_short(folder):
    folder.put("log-1", "log-2/a", "log-2/b", "other")
    ran = folder(
        level="s3.list | prefix: '@/log-'",
        deep="s3.list | prefix: '@/log-', recursive: true, max_keys: 3",
        few="s3.list | prefix: '@/', recursive: true, max_keys: 2",
        lines="s3.list | prefix: '@/log-2/', output_format: jsonl",
        none="s3.list | prefix: '@/none'",
    )

    lists = [json.loads(ran.out(name)) for name in ("level", "deep", "few", "none")]
    assert [(folder.keys(each["objects"]), each["totalCount"], each["isTruncated"]) for each in lists] == [
        (["log-1", "log-2/"], 2, False),
        (["log-1", "log-2/a", "log-2/b"], 3, False),
        (["log-1", "log-2/a"], 2, True),
        ([], 0, False),
    ]
    assert list(lists[0]["objects"][0]) == ["key", "size", "lastModified", "etag", "storageClass"]
    assert folder.keys(map(json.loads, ran.out("lines").splitlines())) == ["log-2/a", "log-2/b"]


def test_a_delete_takes_one_key_or_every_page_of_a_prefix(folder):
    many = [f"old-{number:04}" for number in range(1005)]
    folder.put(*many, "old", "one", "one-more")
    ran = folder(
        all="s3.list | prefix: '@/old-', max_keys: 0",
        one="s3.delete | key: '@/one', quiet: true",
        many="s3.delete | prefix: '@/old-'",
        empty="s3.delete | prefix: '${EMPTY}' | env: {EMPTY: ''}",
        unset="s3.delete | prefix: '@/${params.absent}'",
    )

    assert_errors(ran, empty="must not be empty", unset="${params.absent} in prefix has no value")
    deleted = json.loads(ran.out("many"))
    assert (deleted["deletedCount"], deleted["deletedKeys"]) == (1005, [folder.prefix + key for key in many])
    assert folder.keys(json.loads(ran.out("all"))["objects"]) == many
    assert (ran.out("one"), folder.keys()) == ("", ["old", "one-more"])


def test_a_failure_names_its_cause_and_leaves_the_last_download(folder, s3, tmp_path):
    (tmp_path / "kept").write_text("old")
    ran = folder(
        no_key="s3.download | key: '@/absent', destination: kept",
        no_bucket="s3.list | bucket: absent",
        no_file="s3.upload | key: '@/a', source: absent",
        wrong="s3.list | secret_access_key: hunter2",
        half="s3.list | secret_access_key: ''",
        unset="s3.list | secret_access_key: '${env.ABSENT}'",
        closed=f"s3.list | endpoint: 'http://127.0.0.1:{free_port()}'",
        plain=f"s3.list | endpoint: '127.0.0.1:{s3.port}'",
        login="s3.list | endpoint: 'http://me:hunter2@127.0.0.1'",
        no_ssl=f"s3.list | endpoint: '127.0.0.1:{s3.port}', disable_ssl: true",
    )

    assert_errors(
        ran,
        no_key=f"cannot download s3://bucket/{folder.prefix}absent: the service answered NoSuchKey",
        no_bucket="NoSuchBucket",
        no_file="No such file",
        wrong="SignatureDoesNotMatch",
        half="must be given together",
        unset="${env.ABSENT} in secret_access_key has no value",
        closed="Connection refused",
        plain="does the endpoint need http://?",
        login="endpoint is not of the form",
    )
    assert "hunter2" not in str(ran.found.status)
    assert (os.listdir(tmp_path), folder.run.lines("kept")) == (["kept"], ["old"])


def test_credentials_may_come_from_a_profile_or_the_steps_variables(run, s3):
    (run.here / "keys").write_text(f"[ours]\naws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n")
    ran = run(
        f"s3: {{endpoint: 'http://127.0.0.1:{s3.port}', region: us-east-1, bucket: bucket, prefix: none}}\n"
        "env: {AWS_SHARED_CREDENTIALS_FILE: $HERE/keys, AWS_CONFIG_FILE: $HERE/absent}\n"
        + steps(
            profile="s3.list | profile: ours",
            variables="s3.list | max_keys: 1 | "
            f"env: {{AWS_ACCESS_KEY_ID: {KEY}, AWS_SECRET_ACCESS_KEY: {SECRET}}}",
            misspelt="s3.list | profile: uors",
        )
    )
    assert_errors(ran, misspelt="(uors) could not be found")


def test_an_endpoint_keeps_its_path_and_a_body_that_ends_early_is_no_download(folder, tmp_path):
    def ends_early(handler):
        handler.begin(200, {"Content-Length": 100})
        handler.wfile.write(b"start")

    with WebServer() as web:
        web.routes["/storage/v1/bucket/a//b"] = ends_early
        ran = folder(cut=f"s3.download | endpoint: '{web.url}/storage/v1', key: a//b, destination: file")

    assert_errors(ran, cut="the connection was closed before the end")
    assert os.listdir(tmp_path) == []


def test_a_stop_does_not_wait_for_a_silent_service_and_leaves_no_download(folder, tmp_path):
    released = threading.Event()

    def stall(handler):
        handler.begin(200, {"Content-Length": 100})
        released.wait(120)

    with WebServer() as web:
        web.routes["/bucket/a"] = stall
        started = folder.run.start(
            folder.dag(get=f"s3.download | endpoint: '{web.url}', key: a, destination: a")
        )
        wait_for(lambda: os.listdir(tmp_path))
        ran = folder.run.stop(*started)
        released.set()

    assert (ran.state, os.listdir(tmp_path)) == (State.ABORTED, [])


def test_a_stopped_upload_leaves_no_object_and_no_parts(folder, tmp_path):
    with open(tmp_path / "large", "wb") as file:
        file.truncate(20 << 30)
    started = folder.run.start(folder.dag(up="s3.upload | key: '@/large', source: large"))
    [upload] = wait_for(folder.unfinished)
    where = {"Bucket": "bucket", "Key": upload["Key"], "UploadId": upload["UploadId"]}
    wait_for(lambda: folder.client.list_parts(**where).get("Parts"))

    ran = folder.run.stop(*started)

    assert (ran.state, folder.unfinished(), folder.keys()) == (State.ABORTED, [], [])
    assert not ran.found.status.warnings


def test_parts_that_cannot_be_dropped_are_warned_of(folder, s3, tmp_path):
    with open(tmp_path / "large", "wb") as file:
        file.truncate(20 << 30)
    with closing(Proxy(s3.port)) as road:
        started = folder.run.start(folder.dag(road.port, up="s3.upload | key: '@/large', source: large"))
        [upload] = wait_for(folder.unfinished)
        where = {"Bucket": "bucket", "Key": upload["Key"], "UploadId": upload["UploadId"]}
        wait_for(lambda: folder.client.list_parts(**where).get("Parts"))
        road.cut()
        ran = folder.run.wait(*started)

    assert_errors(ran, up="cannot upload to")
    assert "may remain" in ran.found.status.warnings[0]
