"""A real S3 server of the tests' own, SeaweedFS, on loopback ports."""

import json
import shutil
import subprocess
import tempfile
from itertools import count
from pathlib import Path

from obstore.exceptions import BaseError
from obstore.store import S3Store

from dagu_common.s3 import Access, connect
from tests.support.waiting import free_port, wait_for

KEY, SECRET = "test", "testsecret"
_PARTS = ("master", "volume", "filer", "s3")


class S3:
    def __init__(self):
        program = shutil.which("weed")
        assert program, "SeaweedFS is not installed; `.ci/run` takes it from conda-forge"
        self.directory, self._prefixes = Path(tempfile.mkdtemp(prefix="dagu-test-s3-")), count()
        ports = {f"{part}.port{kind}": free_port() for part in _PARTS for kind in ("", ".grpc")}
        self.port, self._ports = ports["s3.port"], ports.values()
        user = {"name": "t", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (self.directory / "s3.json").write_text(json.dumps({"identities": [user]}))
        flags = {
            **ports,
            **dict.fromkeys(("ip", "ip.bind"), "127.0.0.1"),
            "dir": ".",
            "s3.config": "s3.json",
            "s3.port.iceberg": 0,
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 100,
            "volume.minFreeSpace": 0,
        }
        with open(self.directory / "log", "wb") as log:
            arguments = [program, "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
            self.process = subprocess.Popen(arguments, cwd=self.directory, stdout=log, stderr=log)
        try:
            wait_for(self._takes_objects, what="SeaweedFS to start")
        except BaseException:
            self.close()
            raise

    def settings(self, port=None):
        """The variables for a prefix that nothing has used."""
        return {
            "DAGU_BLOBS_URL": f"s3://bucket/some/prefix-{next(self._prefixes)}",
            "DAGU_BLOBS_ENDPOINT": f"http://127.0.0.1:{port or self.port}",
            "DAGU_BLOBS_REGION": "us-east-1",
            "DAGU_BLOBS_ACCESS_KEY_ID": KEY,
            "DAGU_BLOBS_SECRET_ACCESS_KEY": SECRET,
        }

    def bucket(self, url):
        return S3Store.from_url(
            url,
            endpoint=f"http://127.0.0.1:{self.port}",
            region="us-east-1",
            access_key_id=KEY,
            secret_access_key=SECRET,
            client_options={"allow_http": True},
            retry_config={"max_retries": 0},
        )

    def options(self, port=None):
        """The `s3` of a DAG, as the inside of a YAML map."""
        return (
            f"endpoint: 'http://127.0.0.1:{port or self.port}', region: us-east-1, bucket: bucket, "
            f"access_key_id: {KEY}, secret_access_key: {SECRET}"
        )

    def client(self):
        """For what `bucket` cannot do: any key, tags and unfinished uploads."""
        return connect(Access(f"http://127.0.0.1:{self.port}", "us-east-1", KEY, SECRET), {})

    def names(self, url):
        return sorted(each["path"] for each in self.bucket(url).list().collect())

    def close(self):
        self.process.kill()
        self.process.wait(60)
        shutil.rmtree(self.directory, ignore_errors=True)
        for socket in (
            path for port in self._ports for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock")
        ):
            socket.unlink()

    def _takes_objects(self):
        assert self.process.poll() is None, (self.directory / "log").read_text()
        try:
            # The first makes the bucket, and the second waits some 20 seconds for a lock of the server's.
            return all(self.bucket("s3://bucket/probes").put(name, b"probe") for name in ("first", "second"))
        except (BaseError, OSError):
            return False
