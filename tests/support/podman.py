"""A rootless Podman of the tests' own, serving the Docker API, with images that are made here."""

import io
import os
import shutil
import signal
import subprocess
import tarfile
from contextlib import suppress

import httpx

from tests.support.accounts import AS_USER, give, own_folder, seeing
from tests.support.waiting import wait_for

IMAGE = "localhost/busybox:test"
WITH_ENTRYPOINT = "localhost/echo:test"  # It prints each of its arguments in brackets.
WITHOUT_SHELL = "localhost/bare:test"


class Podman:
    def __init__(self):
        assert shutil.which("podman") and shutil.which("busybox"), "podman is missing; `.ci/run` installs it"
        folder = self.folder = own_folder("podman")
        (folder / "run").mkdir(0o700)
        (folder / "ids").write_text("nobody:200000:65536\n")
        (folder / "containers.conf").write_text(
            '[containers]\nnetns="none"\n[engine]\nevents_logger="file"\ncgroup_manager="cgroupfs"\n'
        )
        (folder / "registries.conf").write_text('[[registry]]\nlocation="127.0.0.1"\ninsecure=true\n')
        give(folder)
        self.address = f"unix://{folder}/api.sock"
        self._env = {
            "PATH": f"{os.defpath}:/usr/sbin",
            "HOME": str(folder),
            "XDG_RUNTIME_DIR": str(folder / "run"),
            "CONTAINERS_CONF": str(folder / "containers.conf"),
            "CONTAINERS_REGISTRIES_CONF": str(folder / "registries.conf"),
        }
        ids = dict.fromkeys(("/etc/subuid", "/etc/subgid"), folder / "ids")
        self._command = [*seeing(ids), *AS_USER, "podman", "--storage-driver=vfs"]
        self._import(IMAGE, None, "CMD /bin/pwd")
        self._import(WITH_ENTRYPOINT, None, 'ENTRYPOINT ["/bin/printf", "[%s]"]')
        self._import(WITHOUT_SHELL, ["echo"])
        with open(folder / "log", "wb") as log:
            arguments = [*self._command, "system", "service", "--time=0", self.address]
            self.process = subprocess.Popen(arguments, env=self._env, cwd="/", stdout=log, stderr=log)
        transport = httpx.HTTPTransport(uds=f"{folder}/api.sock")
        self.api = httpx.Client(transport=transport, base_url="http://podman/v1.41", timeout=60)
        wait_for((folder / "api.sock").exists, what="podman to listen")

    def __call__(self, *arguments, input=None):
        done = subprocess.run(
            [*self._command, *arguments], env=self._env, cwd="/", capture_output=True, input=input
        )
        assert not done.returncode, done.stderr.decode()
        return done.stdout.decode().strip()

    def containers(self, dag=None):
        """The state of each by its name."""
        listed = self.api.get("/containers/json", params={"all": True}).json()
        return {
            each["Names"][0].lstrip("/"): each["State"]
            for each in listed
            if dag in (None, (each["Labels"] or {}).get("dagu.dag"))
        }

    def close(self):
        self.api.close()
        self.process.kill()
        self.process.wait()
        self("rm", "--all", "--force", "--time=0")
        self("unshare", "rm", "-rf", str(self.folder / ".local/share/containers/storage/vfs"))
        with suppress(OSError):
            os.kill(int((self.folder / "run/libpod/tmp/pause.pid").read_text()), signal.SIGKILL)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _import(self, name, programs, *changes):
        busybox = shutil.which("busybox")
        programs = programs or subprocess.check_output([busybox, "--list"], text=True).split()
        with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
            archive.add(busybox, "bin/busybox")
            archive.addfile(_entry("tmp", type=tarfile.DIRTYPE, mode=0o1777))
            for program in set(programs) - {"busybox"}:
                archive.addfile(_entry(f"bin/{program}", type=tarfile.SYMTYPE, linkname="busybox"))
        self(
            "import",
            *(f"--change={each}" for each in ("ENV PATH=/bin", *changes)),
            "-",
            name,
            input=data.getvalue(),
        )


def _entry(name, **fields):
    entry = tarfile.TarInfo(name)
    for field, value in fields.items():
        setattr(entry, field, value)
    return entry
