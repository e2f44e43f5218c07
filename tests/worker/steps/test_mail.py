import asyncio
import email
import email.policy
import socket
from contextlib import suppress

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from dagu_common.proto import worker_pb2 as pb
from dagu_worker.errors import StepError
from dagu_worker.steps.mail import smtp
from dagu_worker.steps.mail.message import Attachment, Message, addresses
from tests.support.servers import MailServer, WebServer, server_context
from tests.support.waiting import free_port, wait_for

SECRET = "secrets: [{name: KEY, provider: env, key: TOKEN}]"
ALERTS = "error_mail: {from: dagu@a.test, to: [ops@a.test], prefix: '[BAD]', attach_logs: true}"
MESSAGE = Message(addresses("me@a.test")[0], addresses("you@a.test"), "subject", "text")


@pytest.fixture
def inbox():
    with MailServer() as server:
        yield server


def send(stage, top, options="to: you@a.test"):
    return stage.play(f"{top}\nsteps: [{{action: mail.send, with: {{{options}}}}}]")[1].steps[0]


def with_login(server, password="$KEY"):
    return (
        f"{SECRET}\nsmtp: {{host: 127.0.0.1, port: {server.port}, username: me@a.test, password: {password}}}"
    )


def attached(message):
    return {each.get_filename(): each.get_payload(decode=True) for each in message.iter_attachments()}


def test_a_message_arrives_with_its_attachments_and_without_secrets(stage, inbox, tmp_path):
    (tmp_path / "résumé.bin").write_bytes(bytes(range(256)) * 5000)
    options = """from: 'Zoë <me@a.test>', to: ['"Doe, J" <j@a.test>, k@a.test', l@a.test],
        subject: "Größe $KEY", message: "one\\n.\\n$KEY", attachments: résumé.bin,
        headers: {Reply-To: r@a.test}"""
    step = send(stage, f"{inbox.settings}\n{SECRET}\nworking_dir: {tmp_path}", options)
    assert step.state == pb.SUCCEEDED, step.error
    ((sender, recipients, message, *_),) = inbox.received
    assert (sender, recipients) == ("me@a.test", ["j@a.test", "k@a.test", "l@a.test"])
    assert (message["From"], message["Subject"]) == ("Zoë <me@a.test>", "Größe *******")
    assert (message["Reply-To"], message.get_body().get_content()) == ("r@a.test", "one\n.\n*******")
    assert attached(message) == {"résumé.bin": bytes(range(256)) * 5000}


def test_copies_arrive_once_and_no_header_names_a_blind_one(stage, inbox):
    send(stage, inbox.settings, "to: a@a.test, cc: 'Bo <b@a.test>, a@a.test', bcc: [hidden@a.test]")
    send(stage, inbox.settings, "bcc: hidden@a.test")
    copied, blind = inbox.received
    assert copied.recipients == ["a@a.test", "b@a.test", "hidden@a.test"]
    assert (copied.message["To"], copied.message["Cc"]) == ("a@a.test", "Bo <b@a.test>, a@a.test")
    assert (blind.recipients, blind.message["To"]) == (["hidden@a.test"], "undisclosed-recipients:;")
    assert "hidden" not in f"{copied.message}{blind.message}"


def test_too_many_recipients_get_nothing(stage, inbox):
    many = ", ".join(f"n{number}@a.test" for number in range(1000))
    assert "the limit is 1,000" in send(stage, inbox.settings, f"to: a@a.test, bcc: '{many}'").error
    assert not inbox.received


def test_a_handler_attaches_the_masked_logs_of_its_attempt(stage, inbox):
    stage.play(
        f"""
        {inbox.settings}
        {SECRET}
        steps: [{{id: fine, run: 'echo "$KEY"'}}, {{id: bad, depends: fine, run: echo no >&2; exit 1}}]
        handler_on: {{failure: {{action: mail.send, with: {{to: you@a.test, attach_logs: true}}}}}}
        """
    )
    logs = attached(inbox.received[0].message)
    assert list(logs.items()) == [("bad.stderr.txt", b"no\n"), ("fine.stdout.txt", b"*******\n")]


def test_a_very_long_name_does_not_make_a_line_that_servers_refuse(stage, inbox):
    assert send(stage, inbox.settings, f"to: '{'é' * 500} <you@a.test>'").error == ""
    assert inbox.received[0].recipients == ["you@a.test"]


def test_the_older_form_sends_html(stage, inbox):
    stage.play(
        f"""
        {inbox.settings}
        steps:
          - name: tell
            executor: {{type: mail, config: {{to: you@a.test, message: <html>hi</html>}}}}
        """
    )
    assert inbox.received[0].message.get_content_type() == "text/html"


@pytest.mark.parametrize(("excluded", "used"), [("LOGIN", "PLAIN"), ("PLAIN", "LOGIN")])
def test_the_login_follows_starttls(stage, excluded, used):
    tls = server_context(stage.authority)
    with MailServer(stage.env["TOKEN"], tls_context=tls, auth_exclude_mechanism=[excluded]) as server:
        assert send(stage, with_login(server)).state == pb.SUCCEEDED
        assert "refused the login of me@a.test: 535" in send(stage, with_login(server, "wrong")).error
    (mail,) = server.received
    assert (mail.encrypted, mail.login, mail.sender) == (True, b"me@a.test", "me@a.test")
    assert server.logins == [used, used]


def test_mail_after_an_https_request_does_not_announce_http(stage):
    """Exim hangs up on a client that does."""
    announced, tls = [], server_context(stage.authority)

    class Watching(MailServer):
        async def handle_MAIL(self, server, *_):
            announced.append(server.transport.get_extra_info("ssl_object").selected_alpn_protocol())
            return "550 that is all"

    tls.set_alpn_protocols(["http/1.1"])
    with WebServer(tls) as web, Watching(tls_context=tls) as server:
        _, status = stage.play(f"steps: [{{action: http.request, with: {{url: '{web.url}'}}}}]")
        assert status.state == pb.SUCCEEDED
        send(stage, server.settings)
    assert announced == [None]


@pytest.mark.parametrize("fault", ["authority", "name"])
def test_a_server_with_a_bad_certificate_gets_nothing(stage, fault):
    tls = server_context(trustme.CA()) if fault == "authority" else server_context(stage.authority, "b.test")
    with MailServer(tls_context=tls) as server:
        assert "its certificate is not trusted" in send(stage, with_login(server)).error
    assert not server.logins and not server.received


def test_a_password_goes_unencrypted_only_over_loopback(monkeypatch):
    with MailServer("pw") as server:
        account = smtp.Server("127.0.0.1", server.port, "me", "pw")
        asyncio.run(smtp.send(account, MESSAGE))
        monkeypatch.setattr(smtp, "is_loopback", lambda _: False)
        with pytest.raises(StepError, match="a password is never sent unencrypted"):
            asyncio.run(smtp.send(account, MESSAGE))
    assert len(server.logins) == len(server.received) == 1


def test_the_submissions_port_speaks_tls_from_the_start(monkeypatch):
    authority, trusting = trustme.CA(), smtp.client_context.__wrapped__("smtp")
    authority.configure_trust(trusting)
    with MailServer(ssl_context=server_context(authority)) as server:
        monkeypatch.setattr(smtp, "IMPLICIT_TLS_PORT", server.port)
        monkeypatch.setattr(smtp, "client_context", lambda _: trusting)
        asyncio.run(smtp.send(smtp.Server("127.0.0.1", server.port), MESSAGE))
    assert server.received[0].recipients == ["you@a.test"]


@pytest.mark.parametrize(
    ("host", "greeting"),
    [("box", "[127.0.0.1]"), ("my_box.a.test", "[127.0.0.1]"), ("box.a.test", "box.a.test")],
)
@pytest.mark.parametrize("knows_ehlo", [True, False])
def test_the_greeting_is_a_full_name_or_an_address_literal(monkeypatch, host, greeting, knows_ehlo):
    heard = []

    class Listening(MailServer):
        async def handle_EHLO(self, _server, session, _envelope, name, replies):
            session.host_name = name if knows_ehlo else None
            return replies if knows_ehlo else ["502 say HELO"]

        async def handle_DATA(self, _server, session, _envelope):
            heard.append(session.host_name)
            return "250 OK"

    with Listening() as server:
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        monkeypatch.delattr(socket, "getfqdn")  # It can wait long for a name server.
        asyncio.run(smtp.send(smtp.Server("127.0.0.1", server.port), MESSAGE))
    assert heard == [greeting]


UP_TO_DATA = [b"220 hi\r\n", *[b"250 ok\r\n"] * 3]


@pytest.mark.parametrize(
    ("replies", "reason"),
    [
        ([], "it closed the connection"),
        ([b"220 hi\r\n"], "it closed the connection"),
        ([b"SSH-2.0-OpenSSH\r\n"], "its answer is not SMTP"),
        ([b"554-go\r\n554 away \xff\r\n"], "it refused the connection: 554 go away \ufffd"),
        ([b"220 hi\r\n", b"421 busy\r\n"], "it refused the greeting: 421 busy"),
        ([b"220 hi\r\n", b"250-hi\r\n250 STARTTLS\r\n", b"454 no\r\n"], "it refused STARTTLS: 454 no"),
        ([*UP_TO_DATA[:2], b"550 no\r\n"], "it refused the sender me@a.test: 550 no"),
        ([*UP_TO_DATA[:3], b"550 no\r\n"], "it refused you@a.test (550 no)"),
        ([*UP_TO_DATA, b"554 no\r\n"], "it refused the message: 554 no"),
    ],
)
def test_a_failure_says_what_the_server_did(replies, reason):
    async def answer(reader, writer):
        for reply in replies:
            writer.write(reply)
            await reader.readline()
        writer.close()

    assert asyncio.run(failure_against(answer, MESSAGE)) == reason


def test_a_server_that_stops_taking_the_message_is_given_up_on(monkeypatch):
    async def stall(reader, writer):
        for reply in UP_TO_DATA:
            writer.write(reply)
            await reader.readline()
        writer.write(b"354 go on\r\n")
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        writer.close()

    monkeypatch.setattr(smtp, "_PATIENCE_SECONDS", 1)
    large = Message(
        MESSAGE.sender, MESSAGE.recipients, "", "", attachments=[Attachment("a", bytes(10 << 20))]
    )
    assert asyncio.run(failure_against(stall, large)) == "timed out"


async def failure_against(answer, message):
    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(StepError) as caught:
            await smtp.send(smtp.Server(*server.sockets[0].getsockname()), message)
    return str(caught.value).partition(": ")[2]


def test_one_refused_recipient_does_not_cost_the_others_their_mail(stage, inbox):
    step = send(stage, inbox.settings, "to: [nobody@a.test, you@a.test]")
    assert "refused nobody@a.test (550 no such user)" in step.error
    assert inbox.received[0].recipients == ["you@a.test"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('to: "you@a.test\\r\\nBcc: x@a.test"', "is not a mail address"),
        ("to: $UNSET", '"$UNSET" is not a mail address'),
        ("to: ''", '"to" holds no address'),
        ("to: you@a.test, attachments: [missing]", "missing: No such file or directory"),
    ],
)
def test_a_message_that_is_wrong_is_not_sent(stage, inbox, options, message):
    assert message in send(stage, inbox.settings, options).error
    assert not inbox.received


@given(st.lists(st.sampled_from(["\r", "\n", "\x85", "Bcc: x", "=?utf-8?q?=0D=0A?=", "é", "\udcff", " "])))
def test_no_value_becomes_a_header(pieces):
    text = "".join(pieces)
    data = Message(*MESSAGE.recipients, MESSAGE.recipients, text, text, attachments=[Attachment(text, b"")])
    message = email.message_from_bytes(data.render(), policy=email.policy.default)
    assert set(message) == {"Content-Type", "MIME-Version", "From", "To", "Date", "Message-ID", "Subject"}
    assert not set(message["Subject"]) & {"\r", "\n"}
    assert not any("Bcc" in part for part in message.walk())


def test_failure_mail_goes_out_once_after_the_last_attempt_with_masked_logs(stage, inbox):
    name, _ = stage.play(
        f"""
        {inbox.settings}
        {ALERTS}
        {SECRET}
        mail_on: {{failure: true, success: true}}
        retry_policy: {{limit: 1, interval_sec: 1}}
        steps: [{{id: load, run: 'echo "key $KEY"; seq 200000 >&2; exit 3'}}]
        """
    )
    (mail,) = wait_for(lambda: inbox.received)
    assert len(stage.finished(name).attempts) == 2
    assert (mail.recipients, mail.message["Subject"]) == (["ops@a.test"], f"[BAD] {name} (failed)")
    assert 'Error: step "load" failed: exit status 3' in mail.message.get_body().get_content()
    logs = attached(mail.message)
    assert logs["load.stdout.txt"] == b"key *******\n"
    assert logs["load.stderr.txt"].startswith(b"[dagu: the first ")
    assert logs["load.stderr.txt"].endswith(b"\n200000\n")


def test_success_and_a_forgiven_step_each_send_their_own_mail(stage, inbox):
    stage.write(
        "both",
        f"""
        {inbox.settings}
        {ALERTS}
        infoMail: {{to: all@a.test}}
        mailOn: {{success: true}}
        steps: [{{name: a, command: echo why; false, mailOnError: true, continueOn: {{failure: true}}}}]
        """,
    )
    stage.dagu("start", "both", exits=None)
    mails = {each.message["Subject"]: each for each in inbox.received}
    assert mails["both (partially succeeded)"].recipients == ["all@a.test"]
    assert attached(mails["[BAD] both (step a failed)"].message) == {"a.stdout.txt": b"why\n"}


def test_mail_that_cannot_be_sent_is_logged_and_changes_nothing(stage):
    top = f"smtp: {{host: 127.0.0.1, port: {free_port()}}}\n{ALERTS}\nmail_on: {{success: true}}"
    assert stage.play(f"{top}\nsteps: [{{run: 'true'}}]")[1].state == pb.SUCCEEDED
    stage.service.wait_for_log("Mail was not sent").wait_for_log("Connection refused")


def test_a_silent_server_delays_no_step_and_a_step_can_time_out_on_it(stage):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        _, status = stage.play(
            f"""
            smtp: {{host: 127.0.0.1, port: {silent.getsockname()[1]}}}
            {ALERTS}
            steps:
              - {{id: a, run: 'false', mail_on_error: true, continue_on: {{failure: true}}}}
              - {{depends: a, action: mail.send, with: {{to: you@a.test}}, timeout_sec: 0.2}}
            """
        )
        assert status.steps[1].error == "timed out after 0.2s"
        assert "no result within" not in stage.service.log


@pytest.mark.long
def test_a_silent_server_does_not_hang_the_run(stage):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        top = f"smtp: {{host: 127.0.0.1, port: {silent.getsockname()[1]}}}\n{ALERTS}"
        name = stage.launch(f"{top}\nmail_on: {{success: true}}\nsteps: [{{run: 'true'}}]")
        assert stage.finished(name, timeout=120).status.state == pb.SUCCEEDED
    stage.service.wait_for_log("no result within 30s")


def test_failure_mail_goes_out_for_a_run_whose_process_was_killed(stage, inbox):
    stage.write(
        "lost", f"{inbox.settings}\n{ALERTS}\nmail_on: {{failure: true}}\nsteps: [{{run: sleep 300}}]"
    )
    process = stage.spawn("start", "lost")
    stage.running("lost")
    process.kill()
    (mail,) = wait_for(lambda: inbox.received, 120)
    assert mail.message["Subject"] == "[BAD] lost (failed)"
    assert "Error: " in mail.message.get_body().get_content()
