"""What a person reads."""

import pytest

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.events.messages import Failure, Site, failed_step, inert, note_of
from dagu_coordinator.events.storms import Message
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.records import Attempt

SITE = Site("0123456789", "https://dagu.example.test/ops")
FAILED = Event("run.failed", 'a b failed: step "s" failed: exit status 3', "a b", "r1", attempt=4, id=7)


@pytest.mark.parametrize(
    "markup",
    [
        *("<!channel>", "<@U123>", "@everyone", "<at>Ann</at>", "~town-square", "&lt;", "&#64;"),
        *("*bold*", "_slanted_", "`code`", "[here](x)", "||hidden||", "> quoted", "# heading", "\t- item"),
        *("https://example.test", "WWW.example.test", "\x1b[31mred", "a\rb", "\u202edesrever"),
    ],
)
def test_markup_mentions_and_links_do_not_survive(markup):
    assert markup not in inert(f"first\n{markup}")


@pytest.mark.parametrize("text", ["load_orders failed: exit status 3", "a-b/c.csv: 5 + 2 = 7 (Zoë & 日本)"])
def test_ordinary_text_is_left_alone(text):
    assert inert(text) == text


def test_a_failure_is_told_with_its_step_its_last_lines_and_a_link():
    log = "".join(f"line {number}\n" for number in range(100))
    note = note_of(Message([7], {"run.failed": 1}, last=7), [FAILED], SITE, Failure("a b", "s", log))
    assert (note.title, note.tone) == ("a b failed", "failure")
    assert note.body.split("\n") == [
        *(FAILED.message, "Run: r1", "", "The last lines of step s of a b:"),
        *(f"line {number}" for number in range(90, 100)),
        *("", "https://dagu.example.test/ops/dag-runs/a%20b/r1", "evt_01234567_7"),
    ]


def test_a_storm_is_counted_and_is_short_whatever_its_runs_said():
    listed = [FAILED._replace(message="x\n" * 1000)] * 10
    message = Message([7] * 10, {"worker.lost": 1, "run.failed": 1000}, repeats=1, last=7)
    note = note_of(message, listed, SITE, Failure("a", "s", "y" * 5000))
    assert note.title == "1 worker.lost, 1,000 run.failed"
    assert note.body.split("\n")[10:12] == [
        "and 991 more",
        "It went wrong 1 more time since you were last told.",
    ]
    assert "/ops/events\n" in note.body
    assert len(note.body) < 4000


@pytest.mark.parametrize(
    ("event", "path"),
    [
        (Event("run.stopped", "", "job", "r1"), "dag-runs/job/r1"),
        (Event("run.late", "", "job", "not-yet"), "dags/job"),
        (Event("worker.lost", "", worker_id="w"), "system"),
    ],
)
def test_a_link_leads_to_a_page_that_exists(event, path):
    assert SITE.url_of(event) == f"{SITE.public_url}/{path}"
    assert not SITE._replace(public_url="").url_of(event)


@pytest.mark.parametrize(
    ("error", "blamed"),
    [
        ('step "load" failed: no output of "forgiven"', "load"),
        ("the exit handler failed: exit status 9", "onExit"),
        ("worker w became unresponsive", "cut off"),
        ("the run timed out", None),
    ],
)
def test_the_failing_step_is_never_one_that_was_forgiven(error, blamed):
    def step(name, error, attempt=2):
        return pb.StepStatus(name=name, state=pb.FAILED, error=error, attempt=attempt)

    lost = "worker w became unresponsive"
    steps = [
        step("forgiven", "exit status 9"),
        step("earlier", lost, 1),
        step("load", ""),
        step("cut off", lost),
    ]
    status = pb.DAGRunStatus(steps=steps, handlers=[step("onExit", "exit status 9")])
    found = failed_step(status, Attempt._make([None] * len(Attempt._fields))._replace(number=2, error=error))
    assert (found and found.name) == blamed
