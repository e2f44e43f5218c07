"""What the pages say, read without a browser."""

import asyncio
import html
import re

import httpx
import pytest
from fastapi import FastAPI

from dagu_common.clock import HOUR
from dagu_common.protocol.states import State
from dagu_coordinator.operations import control, dags, launch
from dagu_coordinator.store import lease, lifecycle, runs, workers
from dagu_coordinator.store.records import Cause
from dagu_coordinator.web.ui import add_pages

NOOP = "steps: [{id: only, action: noop}]"


class Pages:
    def __init__(self, site):
        site.installation.catalog.scan()
        add_pages(app := FastAPI(), site.installation)
        self._client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost")

    def get(self, address):
        return asyncio.run(self._client.get(address))


def words(response, status=200):
    assert response.status_code == status, response.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def listed(response):
    return re.findall(r'<tr id="dag-([^"]*)"', response.text)


def link(response, text):
    return html.unescape(re.search(rf'href="([^"]*)"[^>]*>{text}<', response.text)[1])


def end(site, dag, state, run_id=""):
    attempt = site.run(dag, run_id or site.enqueue(dag)).attempt

    def finish(tx):
        tx.run("UPDATE attempts SET state = 'running' WHERE id = ?", attempt.id)
        lifecycle.finish(tx, attempt._replace(state=State.RUNNING), state, "")

    site.installation.store.write(finish)


def test_an_empty_installation_says_what_to_do_next(site):
    client = Pages(site)
    assert "No workflows yet Save this as hello.yaml" in words(client.get("/"))
    assert "Nothing has run yet" in words(client.get("/dag-runs"))
    assert "No scheduler is running" in words(client.get("/system"))


def test_failing_means_that_the_newest_finished_run_failed(any_site):
    for name in ("mended", "still-failing", "unused"):
        any_site.write(name, NOOP)
    for name, state in [("mended", "failed"), ("still-failing", "failed"), ("mended", "succeeded")]:
        end(any_site, name, State(state))
    any_site.enqueue("still-failing")
    response = Pages(any_site).get("/?show=failing")
    assert listed(response) == ["still-failing"]
    assert re.findall(r'<a class="cell (\w+)"', response.text) == ["failed", "queued"]


def test_a_queued_run_shows_its_steps_and_why_it_waits(any_site):
    any_site.write("gpu", "{worker_selector: {gpu: a100}, steps: [{id: train, run: x}, {id: save, run: x}]}")
    any_site.enqueue("gpu", "one")
    client = Pages(any_site)
    for address in ("/dag-runs/gpu/one", "/dags/gpu", "/dag-runs", "/system", "/system?queue=gpu"):
        assert "No worker with the labels gpu=a100" in words(client.get(address)), address
    assert "train Not started save Not started" in words(client.get("/dag-runs/gpu/one"))


def test_a_failed_run_says_which_automatic_retry_is_due_and_when_none_is_left(site):
    site.write("job", f"{{retry_policy: {{limit: 2, interval_sec: 3600}}, {NOOP}}}")
    site.enqueue("job", "one")
    client, write = Pages(site), site.installation.store.write

    def fail():
        end(site, "job", State.FAILED, "one")
        return words(client.get("/dag-runs/job/one"))

    def retry():
        attempt = site.run("job").attempt
        write(lambda tx: runs.add_attempt(tx, attempt, Cause.AUTOMATIC))

    assert re.search("Stop retrying .* Automatic retry 1 of 2 is due in .* Attempt 1 Steps", fail())
    write(lambda tx: tx.run("UPDATE attempts SET retry_at = retry_at - 7200000"))
    assert "Automatic retry 1 of 2 was due 1h ago" in words(client.get("/dag-runs/job/one"))
    retry()
    assert "Automatic retry 2 of 2 is due" in fail()
    retry()
    assert re.search("No automatic retry is left, after 2.* Attempt 3 Steps", fail())
    assert "No automatic retry" not in words(client.get("/dag-runs/job/one?attempt=2"))


def test_a_remote_worker_that_has_fallen_silent_is_not_called_healthy(site):
    def hear(tx):
        lease.announce(tx, lease.Scheduler("coordinator", "host", 1, "host:50055", tx.now), HOUR)
        for name, local, ago in (("built-in", True, 8000), ("late", False, 8000), ("prompt", False, -HOUR)):
            workers.save(tx, workers.Worker(name, name, local, {}, 4, False, "session", "coordinator"))
            tx.run("UPDATE workers SET seen_at = ? WHERE instance = ?", tx.now - ago, name)

    site.installation.store.write(hear)
    shown = re.findall(r"(\S+) 0 of 4 (\w+)", words(Pages(site).get("/system")))
    assert shown == [("built-in", "Healthy"), ("late", "Silent"), ("prompt", "Healthy")]


def test_a_run_that_skipped_its_queue_does_not_make_the_queue_look_unlimited(site):
    site.write("job", NOOP)
    control.start(
        site.installation,
        launch.prepare(site.installation, dags.find(site.installation, "job"), launch.Request()).run,
    )
    assert "No limit holds these runs" in words(Pages(site).get("/system"))


def test_lists_are_paged_without_gaps_and_keep_their_filters(site):
    names = [f"job-{number:02}" for number in range(55)]
    for name in (*names, "other"):
        site.write(name, NOOP)
    for name in names:
        site.enqueue("other", name)
    site.enqueue("job-00", "job-elsewhere")
    client = Pages(site)
    first = client.get("/?q=job")
    assert listed(first) + listed(client.get(link(first, "Next"))) == names
    first = client.get("/dag-runs?name=other")
    both = first.text + client.get(link(first, "Older")).text
    assert re.findall(r'class="id"[^>]*>(job-[^<]*)', both) == names[::-1]


def test_a_date_filter_covers_whole_days_in_the_configured_zone(site):
    site.configure("tz: Asia/Tokyo")
    site.write("job", NOOP)
    midnight = 1_773_241_200_000  # 2026-03-12 in Tokyo
    times = {"before": -1, "first": 0, "last": 86_399_999, "after": 86_400_000}
    for run_id, offset in times.items():
        arguments = ("UPDATE runs SET created_at = ? WHERE run_id = ?", midnight + offset, run_id)
        site.enqueue("job", run_id)
        site.installation.store.write(lambda tx, arguments=arguments: tx.run(*arguments))
    text = Pages(site).get("/dag-runs?from=2026-03-12&to=2026-03-12").text
    assert re.findall(r'class="id"[^>]*>(\w+)', text) == ["last", "first"]


def test_a_broken_file_shows_its_error_and_marks_the_line(site):
    site.write("broken", "steps:\n  - comand: x\n")
    client = Pages(site)
    assert 'broken.yaml:2:5: unknown key "comand"' in words(client.get("/?show=broken"))
    assert re.search(r'class="faulty">.*comand', client.get("/dags/broken/definition").text)
    assert "The schedule is unknown" in words(client.get("/dags/broken/schedule"))
    for address in ("/", "/dags/broken", "/dags/broken/schedule"):
        assert "Broken" in words(response := client.get(address)) or "cannot be loaded" in words(response)
        assert "data-dialog" not in response.text


def test_every_link_works_for_a_name_full_of_punctuation(site):
    name = "50% off? #1 & 'né'"
    site.write("file #1", f'{{name: "{name}", schedule: "0 0 * * *", {NOOP}}}')
    site.enqueue(name)
    client, seen, unvisited = Pages(site), set(), {"/"}
    while unvisited:
        seen.add(address := unvisited.pop())
        response = client.get(address)
        assert response.status_code == 200, address
        found = re.findall(r'(?:href|src|data-dialog)="(/[^"]*)"', response.text)
        unvisited |= set(map(html.unescape, found)) - seen
    assert "/dags/file%20%231/start" in seen
    assert any(address.endswith("step=only&stream=stderr") for address in seen)


def test_a_read_only_server_offers_no_action(site):
    site.configure("permissions: {run_dags: false}")
    site.write("job", f"{{schedule: '0 0 * * *', {NOOP}}}")
    site.enqueue("job", "stopped")
    control.stop(site.installation, "job", "stopped")
    site.enqueue("job", "waiting")
    client = Pages(site)
    for address in ("/", "/dags/job", "/dags/job/schedule", "/dag-runs/job/stopped", "/dag-runs/job/waiting"):
        assert "Read-only" in words(response := client.get(address))
        assert not re.search("data-(post|dialog|backfill)", response.text), address


def test_the_start_form_follows_a_json_schema_and_run_config(site):
    site.write(
        "job",
        f"""
        run_config: {{disable_param_edit: true, disable_run_id_edit: true}}
        params:
          type: object
          properties: {{size: {{type: integer, default: 5, minimum: 1}}, dry: {{type: boolean}}}}
        {NOOP}
        """,
    )
    form = " ".join(Pages(site).get("/dags/job/start").text.split())
    assert re.search(r'data-param="size" value="5"[^>]*type="number" step="1" min="1"', form)
    assert re.search(r'<select data-param="dry">.*>true<.*>false<', form)
    assert "<fieldset disabled>" in form
    assert "dagRunId" not in form


def test_no_page_shows_base_yaml_or_a_workers_instance(site):
    site.configure("env: {TOKEN: from-base}", "base.yaml")
    site.write("job", NOOP)
    site.enqueue("job", "one")
    worker = workers.Worker("the-instance", "w1", False, {"disk": "ssd"}, 4, False, None, "")
    site.installation.store.write(lambda tx: workers.save(tx, worker))
    client = Pages(site)
    assert re.search("w1 0 of 4 Disconnected .* disk=ssd", words(client.get("/system")))
    for address in ("/", "/dags/job", "/dags/job/definition", "/dag-runs/job/one", "/system"):
        assert not re.search("from-base|the-instance", client.get(address).text)


@pytest.mark.parametrize(
    ("address", "status", "message"),
    [
        ("/dags/jobb", 404, 'did you mean "job"'),
        ("/dag-runs/job/two", 404, 'has no run "two"'),
        ("/dag-runs/job/one?attempt=7", 404, "has no attempt 7"),
        ("/dag-runs/job/one?step=nope", 404, 'has no step "nope"'),
        ("/dag-runs/job/one/log?step=nope", 404, 'has no step "nope"'),
        ("/dag-runs?from=yesterday", 400, '"from" must be a date'),
        ("/dag-runs?to=9999-12-31", 400, '"to" must be a date'),
        ("/dag-runs?status=fine", 400, '"status" must be one of'),
        ("/?page=-1", 400, '"page" must be a whole number'),
        ("/workflows", 404, "no page at this address"),
        ("/assets/nope.css", 404, "no such file"),
    ],
)
def test_a_bad_address_gets_a_page_that_names_the_cause(site, address, status, message):
    site.write("job", NOOP)
    site.enqueue("job", "one")
    assert message in words(Pages(site).get(address), status)
