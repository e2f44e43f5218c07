"""A real OpenSSH server of the tests' own, on a loopback port."""

import getpass
import json
import os
import shutil
import subprocess
from pathlib import Path

from tests.support.accounts import IS_ROOT, UID, own_folder, seeing
from tests.support.waiting import free_port, is_listening, wait_for

PASSWORD = "open sesame"


class Sshd:
    """Under root it has an account of its own, with a password, which no other process sees."""

    def __init__(self):
        program = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
        assert program, "sshd is missing; `.ci/run` installs it"
        folder, self.port = own_folder("sshd"), free_port()
        self.folder, self.user = folder, "guest" if IS_ROOT else getpass.getuser()
        for name in ("host", "key", "other"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
            (folder / name).chmod(0o600 if name == "host" else 0o644)
        (folder / "known").write_text(self.known_line(self.port))
        options = {
            "ListenAddress": "127.0.0.1",
            "PidFile": "none",
            "StrictModes": "no",
            "AuthorizedKeysFile": folder / "key.pub",
            "PasswordAuthentication": "yes" if IS_ROOT else "no",
            "MaxStartups": 100,
            "Subsystem": "sftp internal-sftp",
        }
        arguments = [program, "-D", "-e", "-f", "none", "-h", folder / "host", "-p", str(self.port)]
        arguments += [f"-o{name}={value}" for name, value in options.items()]
        with open(folder / "log", "wb") as log:
            self.process = subprocess.Popen([*seeing(self._accounts()), *arguments], stderr=log)
        wait_for(lambda: is_listening(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, (folder / "log").read_text()

    def known_line(self, port, key="host"):
        return f"[127.0.0.1]:{port} {(self.folder / f'{key}.pub').read_text()}"

    def settings(self, **changes):
        """The value of an `ssh` key."""
        usual = {"host": "127.0.0.1", "port": self.port, "user": self.user, "key": self.folder / "key"}
        given = usual | {"known_host_file": self.folder / "known"} | changes
        return json.dumps({name: value for name, value in given.items() if value is not None}, default=str)

    def close(self):
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _accounts(self):
        if not IS_ROOT:
            return {}
        os.makedirs("/run/sshd", exist_ok=True)
        hashed = subprocess.check_output(["openssl", "passwd", "-6", PASSWORD], text=True).strip()
        guest = f"guest:x:{UID}:{UID}::{self.folder}:/bin/bash\n"
        (self.folder / "passwd").write_text(guest + Path("/etc/passwd").read_text())
        (self.folder / "shadow").write_text(f"guest:{hashed}:20000::::::\n")
        return {f"/etc/{name}": self.folder / name for name in ("passwd", "shadow")}
