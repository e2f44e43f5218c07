"""A process that is started with signals ignored goes on ignoring them, and its steps do not."""

import signal
from contextlib import contextmanager

import pytest

from tests.support.runner import Runner
from tests.support.waiting import wait_for


@contextmanager
def ignoring(*numbers):
    before = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@pytest.mark.parametrize("name", ["HUP", "INT", "QUIT"])
def test_a_service_in_the_background_survives_a_hang_up_and_its_steps_hear_their_signal(site, name):
    with ignoring(signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
        scheduler = site.scheduler()
    scheduler.signal(signal.SIGHUP)
    scheduler.signal(signal.SIGQUIT)
    run = Runner(site, "local", site.root)
    dag, run_id = run.start(f"""
        max_clean_up_time_sec: 30
        steps:
          - id: s
            signal_on_stop: SIG{name}
            run: trap 'echo heard; kill $!; exit' {name}; sleep 300 & echo up; wait
        """)
    wait_for(lambda: site.log(dag, "s"))
    assert run.stop(dag, run_id).out() == "up\nheard\n"
    assert scheduler.process.poll() is None and "Stopping" not in scheduler.log


def test_a_failure_is_seen_though_sigchld_was_ignored(site):
    site.write("job", "steps: [{run: exit 3}]")
    with ignoring(signal.SIGCHLD):
        start = site.spawn("start", "job")
    assert start.wait() == 1 and "3" in site.finished("job").attempt.error
