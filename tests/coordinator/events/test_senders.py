"""Signed webhooks, real Apprise and the heartbeat, against servers on loopback."""

import asyncio
import base64
import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import standardwebhooks
import trustme

from dagu_common.config.notifications import Channel
from dagu_coordinator.events.heartbeat import Heartbeat
from dagu_coordinator.events.messages import Note, inert
from dagu_coordinator.events.senders import SendError, Service, Webhook
from tests.support.alert_receivers import Receiver
from tests.support.servers import MailServer, server_context
from tests.support.waiting import free_port, wait_for

NOTE = Note("job failed", inert("load_orders said <!channel> *now* @here"), "failure")
KEY = b"thirty-two bytes of a secret key"


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Several of Apprise's services have a vendor's host as their default."""

    def resolve(host, *arguments, **options):
        assert host == "127.0.0.1"
        return real(host, *arguments, **options)

    real = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setenv("no_proxy", "*")


@pytest.mark.parametrize("secret", [f"whsec_{base64.b64encode(KEY).decode()}", KEY.decode()])
def test_the_reference_library_accepts_a_signature_and_refuses_a_changed_body(receiver, monkeypatch, secret):
    monkeypatch.setenv("KEY", secret)
    Webhook(Channel(webhook=f"{receiver.url}/in?a=1", secret="${KEY}")).send("evt_1", '{"dag": "é"}'.encode())
    [request], verifier = receiver.tried("/in?a=1"), standardwebhooks.Webhook(base64.b64encode(KEY).decode())
    assert verifier.verify(request.body, dict(request.headers)) == {"dag": "é"}
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        verifier.verify(request.body + b" ", dict(request.headers))


def test_a_login_in_the_address_is_sent_and_without_a_secret_nothing_is_signed(receiver):
    Webhook(Channel(webhook=f"http://ann:p%40ss@{receiver.address}/in")).send("evt_1", b"{}")
    [request] = receiver.requests
    assert request.headers["Authorization"] == f"Basic {base64.b64encode(b'ann:p@ss').decode()}"
    assert "webhook-signature" not in request.headers


@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        (Channel(webhook="http://UP/s3cr3t-token"), "it answered 503"),
        (Channel(webhook="http://GONE/s3cr3t-token"), "Connection refused"),
        (Channel(webhook="http://UP/s3cr3t token"), "not valid HTTP"),
        (Channel(webhook="s3cr3t-token"), "must start with http"),
        (Channel(webhook="${UNSET_FOR_THIS_TEST}"), "the variable UNSET_FOR_THIS_TEST is not set"),
        (Channel(webhook="http://UP/", secret="whsec_s3cr3t!"), "must go on in base64"),
        (Channel(url="json://UP/s3cr3t-token"), "503"),
        (Channel(url="json://GONE/s3cr3t-token"), "Connection error"),
        (Channel(url="nonsense://s3cr3t-token"), "not one that Apprise knows"),
    ],
)
def test_a_failure_names_its_cause_and_not_the_address(receiver, channel, reason):
    receiver.down.add("/s3cr3t-token")
    gone = f"127.0.0.1:{free_port()}"
    channel = Channel._make(each.replace("UP", receiver.address).replace("GONE", gone) for each in channel)
    with pytest.raises(SendError, match=re.escape(reason)) as raised:
        Service(channel).send(NOTE) if channel.url else Webhook(channel).send("evt_1", b"{}")
    assert "s3cr3t" not in str(raised.value)


def test_a_certificate_is_checked(tmp_path, monkeypatch):
    (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    with Receiver(server_context(authority)) as receiver:
        webhook = Webhook(Channel(webhook=f"{receiver.url}/in"))
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "other.pem"))
        with pytest.raises(SendError, match="its certificate is not trusted"):
            webhook.send("evt_1", b"1")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        webhook.send("evt_2", b"2")
        assert receiver.taken("/in") == [2]


def test_ntfy_and_plain_json_get_the_title_and_the_text(receiver):
    for url in (f"ntfy://{receiver.address}/topic?mode=private", f"json://{receiver.address}/in"):
        Service(Channel(url)).send(NOTE)
    for [body] in (receiver.taken("/"), receiver.taken("/in")):
        assert (body["title"], body["message"]) == NOTE[:2]


@pytest.mark.long
def test_more_hung_services_than_any_pool_has_threads_hold_up_no_other(receiver):
    receiver.hung.add("/hung")
    with ThreadPoolExecutor(40) as threads:
        try:
            for number in range(1, 41):
                threads.submit(Service(Channel(f"json://{receiver.address}/hung?rto=600")).send, NOTE)
                wait_for(lambda number=number: len(receiver.requests) == number, 20)
            Service(Channel(f"json://{receiver.address}/in")).send(NOTE)
            assert receiver.taken("/in")
        finally:
            receiver.hung.clear()


def test_slack_gets_no_mention(receiver, monkeypatch):
    service = Service(Channel("slack://T1AAAAAAA/B1AAAAAAA/CCCCCCCCCCCCCCCCCCCCCCCC?image=no"))
    monkeypatch.setattr(type(service._apprise[0]), "webhook_url", receiver.url)
    service.send(NOTE)
    [request] = receiver.requests
    [attachment] = json.loads(request.body)["attachments"]
    assert (attachment["title"], attachment["text"]) == NOTE[:2]


def test_mail_reaches_an_smtp_server_as_plain_text():
    with MailServer() as server:
        Service(Channel(f"mailto://127.0.0.1:{server.port}?from=a@example.test&to=b@example.test")).send(NOTE)
    [(_, recipients, mail, *_)] = server.received
    assert (recipients, mail["Subject"], mail.get_content_type()) == (
        ["b@example.test"],
        NOTE.title,
        "text/plain",
    )
    assert mail.get_content().strip() == NOTE.body


def test_the_heartbeat_is_sent_each_minute_only_while_all_is_well_and_its_fault_clears(receiver):
    is_well = False
    heartbeat = Heartbeat(f"{receiver.url}/ping", lambda: is_well)
    asyncio.run(heartbeat.once())
    assert not receiver.requests
    is_well, receiver.down = True, {"/ping"}
    assert asyncio.run(heartbeat.once()) < 60
    assert "heartbeat_url cannot be called: it answered 503" in heartbeat.fault
    receiver.down.clear()
    assert (asyncio.run(heartbeat.once()), heartbeat.fault, len(receiver.requests)) == (60, "", 2)
