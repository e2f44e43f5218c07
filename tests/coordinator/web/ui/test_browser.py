"""The pages in Chromium, against a running `dagu start-all`."""

import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from dagu_common.protocol.states import State
from dagu_coordinator.operations import dags, scheduling
from tests.support.retrying import retry_run
from tests.support.site import steps_of
from tests.support.waiting import wait_for

MARKUP = "<img src=x onerror=window.ran=1><script>window.ran=1</script><b>bold</b>"


def until(path):
    return f"until [ -e {path} ]; do sleep 0.1; done"


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def finished_run(site, name, text, **params):
    site.write(name, text)
    site.finished(name, site.enqueue(name, "one", **params))


def test_a_run_started_from_the_form_gets_its_typed_parameters(served, page):
    served.write(
        "typed",
        """
        params:
          - {name: region, default: eu, enum: [eu, us]}
          - {name: count, type: integer, default: 2, maximum: 9}
          - {name: ticket, required: true, pattern: "^T"}
        steps: [{id: show, run: 'echo "$region $count $ticket"'}]
        """,
    )
    page.goto("?q=typed")
    button(page, "Run typed").click()
    page.get_by_label("region").select_option("us")
    page.get_by_label("ticket").fill("wrong")
    button(page, "Start now").click()
    expect(page.locator("#dialog output")).to_contain_text('"ticket" must match ^T')
    assert not served.runs("typed")

    page.get_by_label("ticket").fill('T "1" two')
    page.get_by_label("Run ID").fill("from-form")
    page.keyboard.press("Enter")
    expect(page).to_have_url(served.url + "dag-runs/typed/from-form")
    expect(page.locator("#outcome h2")).to_have_text("Succeeded")
    expect(page.get_by_role("log").locator("pre")).to_have_text('us 2 T "1" two')


def test_a_live_log_is_followed_in_colour_until_the_run_is_stopped(served, page, tmp_path):
    served.write(
        "live",
        rf"""
        steps:
          - id: talk
            run: |
              printf '\033[31mfirst \342\202'; {until(tmp_path / "go")}
              printf '\254 second\033[0m plain\n'; {until(tmp_path / "never")}
        """,
    )
    page.goto(f"dag-runs/live/{served.enqueue('live')}")
    log = page.get_by_role("log").locator("pre")
    expect(log).to_have_text("first")
    page.evaluate("window.notReloaded = true")
    (tmp_path / "go").touch()
    expect(log).to_have_text("first € second plain")
    expect(log.locator(".fg1")).to_have_text(["first", "€ second"])

    button(page, "Stop").click()
    button(page, "Cancel").click()
    assert served.run("live").attempt.stops == 0
    button(page, "Stop").click()
    page.get_by_role("dialog").get_by_role("button", name="Stop").click()
    expect(page.locator("#outcome h2")).to_have_text("Aborted")
    assert served.finished("live").attempt.state is State.ABORTED
    assert page.evaluate("window.notReloaded")


def test_a_failure_is_one_click_from_home_and_a_retry_keeps_what_succeeded(served, page, tmp_path):
    finished_run(
        served,
        "flaky",
        f"""
        steps:
          - {{id: fetch, run: echo x >> {tmp_path}/fetches}}
          - {{id: load, depends: fetch, run: 'echo noise; cat {tmp_path}/input'}}
        """,
    )
    page.goto("?show=failing")
    page.locator("#dag-flaky .cell.failed").click()
    expect(page.locator("#outcome")).to_contain_text('Step "load" failed')
    expect(page.get_by_role("log")).to_contain_text("No such file")

    (tmp_path / "input").write_text("here now")
    button(page, "Retry").click()
    page.locator("#confirm [value=yes]").click()
    expect(page.locator("#outcome h2")).to_have_text("Succeeded")
    expect(page.get_by_role("log")).to_contain_text("here now")
    assert (tmp_path / "fetches").read_text() == "x\n"

    page.locator(".timeline").get_by_role("link", name="fetch").click()
    expect(page.locator(".terminal h2")).to_have_text("fetch")
    button(page, "Retry step").click()
    wait_for(lambda: served.run("flaky").attempt.number == 3)
    assert steps_of(served.finished("flaky")) == {"fetch": "succeeded", "load": "succeeded"}
    assert (tmp_path / "fetches").read_text() == "x\nx\n"

    page.get_by_role("link", name="Attempt 1", exact=True).click()
    expect(page.get_by_role("log")).to_contain_text("No such file")


def test_a_parent_leads_to_its_failed_child_which_cannot_be_retried_alone(served, page):
    finished_run(
        served,
        "parent",
        """
        steps:
          - {id: fan, action: dag.run, with: {dag: shard}, parallel: [good, bad]}
        ---
        name: shard
        steps: [{id: work, run: 'echo "shard $1"; test "$1" = good'}]
        """,
    )
    page.goto("dag-runs/parent/one")
    expect(page.locator("#children .status")).to_have_text(["Failed", "Succeeded"])
    page.locator(".verdict").get_by_role("link", name="shard").click()
    expect(page.get_by_role("log")).to_contain_text("shard bad")
    expect(page.locator("#retry")).to_have_count(0)
    page.locator(".facts").get_by_role("link", name="parent").click()
    expect(page).to_have_url(served.url + "dag-runs/parent/one")


@pytest.mark.long
def test_the_failed_item_of_a_foreach_is_opened_rather_than_the_loop_or_a_handler(served, page):
    finished_run(
        served,
        "looping",
        """
        handler_on: {exit: {run: echo bye}}
        steps:
          - id: each
            foreach:
              items: [good, bad]
              max_concurrent: 1
              steps: [{id: work, run: 'echo "item ${foreach.item}"; test "${foreach.item}" = good'}]
        """,
    )
    page.goto("dag-runs/looping/one")
    expect(page.get_by_role("log")).to_contain_text("item bad")
    page.locator(".timeline .handler").click()
    expect(page.get_by_role("log")).to_contain_text("bye")


def test_a_backfill_previews_its_count_and_its_runs_wear_the_catch_up_badge(served, page):
    finished_run(served, "yearly", "{schedule: '0 0 1 1 *', steps: [{action: noop}]}")
    page.goto("dags/yearly/schedule")
    page.get_by_label("From").fill("2021-06-01T00:00")
    page.get_by_label("To", exact=True).fill("2020-06-01T00:00")
    expect(page.locator("#backfill output")).to_contain_text("is after the end")
    page.get_by_label("To", exact=True).fill("2024-06-01T00:00")
    expect(page.locator("#backfill output")).to_have_text("3 slots in this range.")
    assert len(served.runs("yearly")) == 1
    button(page, "Queue 3 runs").click()

    badges = page.locator("#list .trigger")
    expect(badges).to_have_text(["Catch-up", "Catch-up", "Catch-up", "Manual"])
    clear = "rgba(0, 0, 0, 0)"
    expect(badges.first).not_to_have_css("background-color", clear)
    expect(badges.last).to_have_css("background-color", clear)
    page.get_by_label("Trigger").select_option("manual")
    expect(badges).to_have_text(["Manual"])
    expect(page).to_have_url(served.url + "dag-runs?name=yearly&trigger=manual")


def test_markup_in_a_log_or_a_dag_stays_text(served, page):
    finished_run(
        served,
        "markup",
        f"""
        description: "{MARKUP}"
        params: [{{name: text, default: "{MARKUP}"}}]
        steps: [{{name: "{MARKUP}", run: 'echo "$text"; exit 1'}}]
        """,
    )
    for address, holder in [
        ("?q=markup", ".c-name"),
        ("dags/markup", "#grid"),
        ("dags/markup/definition", ".source"),
        ("dag-runs/markup/one", "[role=log]"),
    ]:
        page.goto(address)
        expect(page.locator(holder)).to_contain_text(MARKUP)
        expect(page.locator("main :is(img, script, b)")).to_have_count(0)
        assert page.evaluate("window.ran") is None


def test_a_gigabyte_of_log_opens_at_its_tail_and_extends_backwards(served, page):
    finished_run(served, "huge", "steps: [{id: write, run: echo start}]")
    key = served.run("huge").log_key("write", "stdout")
    path = Path(served.installation.logs.live.path(key))
    os.truncate(path, 1 << 30)  # Sparse, so it costs no disk.
    with path.open("a") as file:
        file.writelines(f"line {number:05} {'.' * 88}\n" for number in range(4000))

    page.goto("dag-runs/huge/one")
    log = page.get_by_role("log").locator("pre")
    expect(log).to_contain_text("line 03999")
    tail = log.text_content()
    assert len(tail) < 200_000
    button(page, "Show earlier output").click()
    expect(log.locator("> span")).to_have_count(2)
    numbers = [int(number) for number in re.findall(r"(?m)^line (\d+) \.{88}$", log.text_content())]
    assert numbers == list(range(4000 - len(numbers), 4000))
    assert len(numbers) > tail.count("\n")


def test_a_grid_cell_opens_its_log_by_keyboard_and_the_log_downloads_unchanged(served, page):
    finished_run(served, "grid", r"""steps: [{id: a, run: 'printf "$DAG_RUN_ID\377"'}, {id: b, run: echo}]""")
    served.finished("grid", served.enqueue("grid", "two"))
    page.goto("dags/grid")
    page.get_by_role("link", name="a: Succeeded").last.focus()
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("Enter")
    expect(page.get_by_role("log").locator("pre")).to_have_text("one\ufffd")
    assert page.request.get(page.locator("#download").get_attribute("href")).body() == b"one\xff"


def test_a_retry_that_is_waiting_can_be_called_off(served, page):
    served.write("patient", "{retry_policy: {limit: 1, interval_sec: 3600}, steps: [{run: exit 1}]}")
    page.goto(f"dag-runs/patient/{served.enqueue('patient')}")
    button(page, "Stop retrying").click()
    page.get_by_role("dialog").get_by_role("button", name="Stop").click()
    expect(page.locator("#outcome")).not_to_contain_text("Automatic retry")
    assert served.finished("patient").attempt.number == 1


@pytest.mark.long
def test_a_focused_link_keeps_its_meaning_when_its_list_grows(served, page):
    finished_run(served, "growing", "steps: [{id: only, run: exit 1}]")
    for number, (address, links) in enumerate(
        [("?q=growing", ".strip a"), ("dags/growing", ".grid tbody a")], 2
    ):
        page.goto(address)
        page.locator(links).last.focus()
        target = page.locator(":focus").get_attribute("href")
        served.finished("growing", served.enqueue("growing"))
        expect(page.locator(links)).to_have_count(number)
        expect(page.locator(":focus")).to_have_attribute("href", target)

    retry_run(served.installation, "growing", "one")
    served.finished("growing", "one")
    page.goto("dag-runs/growing/one")
    page.get_by_role("link", name="Attempt 1", exact=True).focus()
    retry_run(served.installation, "growing", "one")
    expect(page.locator("#attempts a")).to_have_count(3)
    expect(page.locator(":focus")).to_have_text("Attempt 1")


def test_search_and_pause_work_without_losing_focus(served, page):
    for name in ("pausable", "bystander"):
        served.write(name, "{schedule: '0 0 1 1 *', steps: [{action: noop}]}")
    page.goto("")
    expect(page.locator("#dag-bystander")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("PAUSA")
    expect(page.locator("#list .name")).to_have_text(["pausable"])
    expect(page.get_by_role("searchbox")).to_be_focused()
    expect(page).to_have_url(served.url + "?q=PAUSA")

    button(page, "Pause pausable").click()
    expect(page.locator("#dag-pausable")).to_contain_text("Paused")
    assert scheduling.show(served.installation, dags.find(served.installation, "pausable")).suspended
    expect(button(page, "Resume pausable")).to_be_focused()
    page.keyboard.press("Enter")
    expect(button(page, "Pause pausable")).to_be_visible()


@pytest.mark.long
def test_an_open_breaker_is_shown_and_can_be_reset(served, page):
    served.write(
        "tripping",
        """
        schedule: [{after: 1s}]
        circuit_breaker: {threshold: 1, reset_after: 1h}
        steps: [{run: exit 1}]
        """,
    )
    page.goto("dags/tripping/schedule")
    expect(page.locator("#tripped")).to_be_visible()
    expect(page.locator("#slots")).to_contain_text("Dispatched")
    button(page, "Reset breaker").click()
    expect(page.locator("#breaker header")).to_contain_text("Closed")


@pytest.mark.long
def test_a_page_says_when_it_has_lost_the_server(page):
    page.goto("system")
    page.context.set_offline(True)
    try:
        expect(page.locator("#stale")).to_contain_text("cannot be reached")
    finally:
        page.context.set_offline(False)
    expect(page.locator("#stale")).to_be_hidden()


@pytest.mark.long
def test_no_page_is_wider_than_a_phone(served, page):
    name = "long" * 20
    finished_run(served, name, f"{{schedule: '0 0 1 1 *', steps: [{{name: {name}, run: exit 1}}]}}")
    page.set_viewport_size({"width": 360, "height": 700})
    for address in (
        "",
        f"dags/{name}",
        f"dags/{name}/schedule",
        "dag-runs",
        f"dag-runs/{name}/one",
        "system",
        "inbox",
        "pools",
    ):
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, address


@pytest.mark.long
def test_the_theme_follows_the_system_until_one_is_chosen(page):
    page.emulate_media(color_scheme="dark")
    page.goto("system")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.locator("#theme").click()
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_artifacts_are_previewed_and_nothing_in_them_runs(served, page):
    script = "<script>window.ran = opener.ran = 1</script>"
    report = f"# Sales\n\n{MARKUP} [go](javascript:ran=1) [rows](b.csv)\n\n![chart](c.svg)\n\n|n|\n|-:|\n|1|"
    files = {
        "a.md": report,
        "b.csv": f'name;note\nx;"{MARKUP}"\n',
        "c.svg": f'<svg xmlns="http://www.w3.org/2000/svg" width="40" height="20">{script}</svg>',
        "d.html": MARKUP,
        **{f"more/{number:03}": "" for number in range(100)},
    }
    for path, text in files.items():
        served.put(f"made/{path}", text)
    finished_run(served, "makes", "dependencies: made\nsteps: [{run: 'cp -r made/* $DAG_RUN_ARTIFACTS_DIR'}]")
    page.goto("dag-runs/makes/one")
    listed, sheet = page.locator("#artifacts .files"), page.locator("#artifacts .sheet")

    expect(sheet.get_by_role("heading")).to_have_text("Sales")
    expect(sheet).to_contain_text(f"{MARKUP} [go](javascript:ran=1)")
    expect(sheet.get_by_alt_text("chart")).to_have_js_property("naturalWidth", 40)
    sheet.get_by_role("link", name="rows").click()
    expect(sheet.get_by_role("cell")).to_have_text(["x", MARKUP])
    listed.get_by_role("link", name="d.html").click()
    expect(sheet.locator("pre")).to_have_text(MARKUP)
    listed.get_by_role("link", name="c.svg").click()
    expect(sheet.get_by_alt_text("c.svg")).to_have_js_property("naturalWidth", 40)
    with page.expect_download() as download:
        page.evaluate("address => location.assign(address)", sheet.locator("img").get_attribute("src"))
    assert (download.value.suggested_filename, page.evaluate("window.ran")) == ("c.svg", None)
    listed.get_by_role("link", name="Next").click()
    expect(listed.get_by_role("listitem")).to_have_count(4)
