"""TLS, client certificates and the shared token."""

import asyncio
import codecs
import re
import shutil
import subprocess
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

import pytest
import trustme

from dagu_common.config import load_config
from dagu_common.errors import DaguError, InvalidError
from dagu_coordinator.fleet.grpc_server import warn_if_open
from dagu_worker.link.grpc_connection import RemoteCoordinator
from tests.support.site import Site
from tests.support.waiting import free_port

EXPIRED = {"not_before": datetime(2020, 1, 1, tzinfo=UTC), "not_after": datetime(2020, 2, 1, tzinfo=UTC)}
_numbers = count(1)
needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")


class Authority:
    """It gives files as the variables that name them."""

    def __init__(self, folder):
        self._ca, self._folder = trustme.CA(), folder
        self.trusted = {"DAGU_PEER_CLIENT_CA_FILE": self._save(self._ca.cert_pem)}

    def issue(self, name="127.0.0.1", **options):
        leaf = self._ca.issue_cert(name, **options)
        return {
            "DAGU_PEER_CERT_FILE": self._save(leaf.cert_chain_pems[0]),
            "DAGU_PEER_KEY_FILE": self._save(leaf.private_key_pem),
        }

    def _save(self, blob):
        blob.write_to_path(path := self._folder / f"{next(_numbers)}.pem")
        return str(path)


def flags(variables):
    return [f"--peer.{name[10:].lower().replace('_', '-')}={value}" for name, value in variables.items()]


def dial(site, port, variables):
    """What a worker with these settings would log about the coordinator, or "accepted"."""

    async def identify():
        connection = RemoteCoordinator(f"127.0.0.1:{port}", load_config({}, site.env | variables)).connect()
        try:
            await connection.identify()
        except DaguError as error:
            return str(error)
        finally:
            await connection.close()
        return "accepted"

    return asyncio.run(identify())


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Three coordinators of one store: plaintext with a token, TLS, and mutual TLS."""
    with closing(Site(tmp_path_factory.mktemp("security"))) as site:
        site.ca, site.other_ca = Authority(site.root), Authority(site.root)
        site.token, site.tls, site.mutual = free_port(), free_port(), free_port()
        site.coordinator(env={"DAGU_PEER_TOKEN": "open-sesame\n"}, port=site.token)
        site.coordinator("--peer.insecure=false", *flags(site.ca.issue()), port=site.tls)
        site.coordinator("--peer.insecure=false", *flags(site.ca.issue() | site.ca.trusted), port=site.mutual)
        yield site


@pytest.mark.parametrize("kind", ["token", "tls", "mutual"])
@pytest.mark.long
def test_a_run_and_its_log_cross_a_protected_link(shared, kind):
    shared.write(
        kind, f"worker_selector: {{via: {kind}}}\nsteps: [{{id: s, run: 'echo \"[$DAGU_PEER_TOKEN]\"'}}]"
    )
    tls = ["--peer.insecure=false", *flags(shared.ca.issue("worker") | shared.ca.trusted)]
    worker = shared.worker(
        f"--worker.labels=via={kind}",
        *([] if kind == "token" else tls),
        env={"DAGU_PEER_TOKEN": "open-sesame"},
        ports=[getattr(shared, kind)],
    )
    assert shared.finished(kind, shared.enqueue(kind)).attempt.state == "succeeded"
    assert shared.log(kind, "s") == b"[]\n"
    assert worker.stop() == 0
    assert not any("open-sesame" in service.log for service in shared.services)


@pytest.mark.parametrize("token", ["", "open-sesam", "open-sesame2"])
def test_a_missing_or_wrong_token_is_refused(shared, token):
    assert "peer token is missing or wrong" in dial(shared, shared.token, {"DAGU_PEER_TOKEN": token})


def test_a_client_certificate_is_needed_only_where_the_coordinator_has_a_ca(shared):
    assert dial(shared, shared.tls, shared.ca.trusted) == "accepted"
    assert "may require a TLS client certificate" in dial(shared, shared.mutual, shared.ca.trusted)


def test_a_foreign_or_expired_client_certificate_is_refused(shared):
    for certificate in (shared.other_ca.issue("worker"), shared.ca.issue("worker", **EXPIRED)):
        said = dial(shared, shared.mutual, shared.ca.trusted | certificate)
        assert "may have refused this worker's TLS client certificate" in said


def test_neither_side_falls_back_to_plaintext(shared):
    assert "if the coordinator uses TLS, pass --peer.insecure=false" in dial(shared, shared.tls, {})
    with_token = shared.ca.trusted | {"DAGU_PEER_TOKEN": "open-sesame"}
    assert "the coordinator may not be using TLS" in dial(shared, shared.token, with_token)


@pytest.mark.parametrize("trusting", ["another CA", "the system's CAs"])
def test_a_coordinator_that_an_untrusted_ca_signed_is_not_joined(shared, trusting):
    variables = shared.other_ca.trusted if trusting == "another CA" else {"DAGU_PEER_INSECURE": "false"}
    assert "not signed by the CA in --peer.client-ca-file" in dial(shared, shared.tls, variables)


def test_without_a_ca_file_a_worker_trusts_the_systems_authorities(shared, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", shared.ca.trusted["DAGU_PEER_CLIENT_CA_FILE"])
    assert dial(shared, shared.tls, {"DAGU_PEER_INSECURE": "false"}) == "accepted"


def test_files_that_windows_saved_are_read(shared):
    variables = {}
    for name, path in (shared.ca.issue("worker") | shared.ca.trusted).items():
        variables[name] = f"{path}.windows"
        Path(variables[name]).write_bytes(codecs.BOM_UTF8 + Path(path).read_bytes().replace(b"\n", b"\r\n"))
    assert dial(shared, shared.mutual, variables) == "accepted"


@needs_openssl
def test_the_manuals_certificates_give_mutual_tls(site):
    manual = (Path(__file__).parents[3] / "docs/distributed.md").read_text()
    [recipe] = [block for block in re.findall(r"```sh\n(.*?)```", manual, re.DOTALL) if "openssl" in block]
    subprocess.run(["sh", "-ec", recipe], cwd=site.root, check=True, capture_output=True)

    def files(name):
        named = {"CERT_FILE": f"{name}.crt", "KEY_FILE": f"{name}.key", "CLIENT_CA_FILE": "ca.crt"}
        return {f"DAGU_PEER_{key}": str(site.root / file) for key, file in named.items()}

    site.coordinator(*flags(files("server")))
    for name in ("coordinator", "dagu-coordinator"):
        assert dial(site, site.grpc_port, files("worker") | {"DAGU_PEER_SERVER_NAME": name}) == "accepted"

    for kind in ("crt", "key"):
        shutil.copy(site.root / f"worker.{kind}", site.root / f"server.{kind}")
    assert "certificate is not for servers" in dial(site, site.grpc_port, files("worker"))


@needs_openssl
@pytest.mark.parametrize(
    ("key", "usable"),
    [
        ("rsa:2048", True),
        ("ec -pkeyopt ec_paramgen_curve:P-384", True),
        ("ec -pkeyopt ec_paramgen_curve:P-521", False),
        ("ed25519", False),
    ],
)
def test_a_kind_of_key_that_grpc_cannot_use_is_named(shared, tmp_path, key, usable):
    command = f"openssl req -x509 -nodes -subj /CN=worker -keyout key -out crt -newkey {key}"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    variables = {"DAGU_PEER_CERT_FILE": str(tmp_path / "crt"), "DAGU_PEER_KEY_FILE": str(tmp_path / "key")}
    with nullcontext() if usable else pytest.raises(InvalidError, match="make an RSA, P-256 or P-384 one"):
        assert dial(shared, shared.tls, variables | shared.ca.trusted) == "accepted"


def test_certificates_are_reloaded_and_a_half_replaced_pair_is_passed_over(site):
    old, new, port = Authority(site.root), Authority(site.root), site.grpc_port
    files = old.issue() | {"DAGU_PEER_CLIENT_CA_FILE": str(site.root / "clients.pem")}
    old_client, new_client = old.issue("worker") | old.trusted, new.issue("worker") | new.trusted

    def install(variables):
        for name, path in variables.items():
            shutil.copy(path, files[name])

    install(old.trusted)
    coordinator = site.coordinator(*flags(files))
    assert dial(site, port, old_client) == "accepted"

    renewed = new.issue("coordinator.test")
    install({"DAGU_PEER_CERT_FILE": renewed["DAGU_PEER_CERT_FILE"]})
    assert dial(site, port, old_client) == "accepted"
    coordinator.wait_for_log("does not match the certificate")

    install(renewed | new.trusted)
    assert "certificate is for another name" in dial(site, port, new_client)
    named = {"DAGU_PEER_SERVER_NAME": "coordinator.test"}
    assert dial(site, port, new_client | named) == "accepted"
    assert "may have refused" in dial(site, port, old_client | new.trusted | named)

    install(new.issue(**EXPIRED))
    assert "has expired" in dial(site, port, new_client)


def test_a_worker_reads_its_renewed_certificate_without_a_restart(shared):
    files = shared.ca.issue("worker", **EXPIRED)
    worker = shared.worker(*flags(files | shared.ca.trusted), ports=[shared.mutual], connect=False)
    worker.wait_for_log("may have refused this worker's TLS client certificate")

    for name, path in shared.ca.issue("worker").items():
        shutil.copy(path, files[name])

    assert worker.wait_for_log("Connected to coordinator").stop() == 0


def test_bad_tls_settings_are_named_before_anything_is_dialled(site):
    ca, junk = Authority(site.root), site.root / "junk.pem"
    junk.write_text("not PEM")
    good = ca.issue()
    for variables, message in [
        (good | {"DAGU_PEER_KEY_FILE": ca.issue()["DAGU_PEER_KEY_FILE"]}, "does not match the certificate"),
        (good | {"DAGU_PEER_CERT_FILE": str(junk)}, "must be a certificate and an unencrypted key"),
        (good | {"DAGU_PEER_KEY_FILE": f"{junk}.gone"}, "cannot read the TLS file .*No such file"),
        (good | {"DAGU_PEER_KEY_FILE": ""}, "must be given together"),
        (good | {"DAGU_PEER_INSECURE": "true"}, "peer.insecure is true, but TLS files are given"),
        ({"DAGU_PEER_CLIENT_CA_FILE": str(junk)}, "does not hold a CA certificate"),
        ({"DAGU_PEER_TOKEN": "clé"}, "peer.token must be printable ASCII"),
        ({"DAGU_PEER_TOKEN": "two\nlines"}, "peer.token must be printable ASCII"),
    ]:
        with pytest.raises(InvalidError, match=message):
            RemoteCoordinator(f"127.0.0.1:{site.grpc_port}", load_config({}, site.env | variables))


def test_a_coordinator_asked_for_tls_without_a_certificate_does_not_start(site):
    said = site.dagu("coordinator", f"--coordinator.port={site.grpc_port}", "--peer.insecure=false", exits=1)
    assert "TLS needs --peer.cert-file and --peer.key-file" in said.stderr


@pytest.mark.parametrize(
    ("host", "settings", "warning"),
    [
        ("0.0.0.0", "", "ANY HOST"),
        ("::", "", "ANY HOST"),
        ("coordinator.test", "CERT_FILE KEY_FILE", "ANY HOST"),
        ("0.0.0.0", "TOKEN", "unencrypted"),
        ("0.0.0.0", "CERT_FILE KEY_FILE TOKEN", ""),
        ("0.0.0.0", "CERT_FILE KEY_FILE CLIENT_CA_FILE", ""),
        ("127.0.0.1", "", ""),
        ("::1", "", ""),
        ("localhost", "", ""),
    ],
)
def test_a_port_that_any_host_could_join_is_warned_of(site, monkeypatch, host, settings, warning):
    said = []
    monkeypatch.setattr("dagu_common.logfmt.warning", lambda message, **_: said.append(message))
    variables = {"DAGU_COORDINATOR_HOST": host} | {f"DAGU_PEER_{name}": "x" for name in settings.split()}

    warn_if_open(load_config({}, site.env | variables), host)

    assert [warning in message for message in said] == ([True] if warning else [])
