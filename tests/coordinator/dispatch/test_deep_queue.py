"""What a claim costs, in SQLite's own instructions, does not depend on how many runs wait."""

from dataclasses import replace

import pytest

from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.store import runs


def cost_of_a_claim(desk, run_id):
    desk.add("free", run_id)
    counted = []
    with desk.store.driver.writing() as tx:
        desk.store.driver._writer.set_progress_handler(lambda: counted.append(1), 10)
        claims = dispatcher.claim(tx, desk.workers)
        desk.store.driver._writer.set_progress_handler(None, 0)
    assert [each.task.run_id for each in claims] == [run_id]
    desk.finish("free", run_id)
    return len(counted)


@pytest.mark.parametrize("desk", ["sqlite"], indirect=True)
@pytest.mark.parametrize("blocked_by", ["max_active_runs: 1", "worker_selector: {gpu: true}"])
def test_runs_that_cannot_start_cost_the_others_nothing(desk, blocked_by):
    blocked = desk.new_run("blocked", "first", blocked_by)

    def block(numbers):
        desk.store.write(lambda tx: runs.create_all(tx, [replace(blocked, run_id=f"r{n}") for n in numbers]))
        desk.claim()

    desk.join("w")
    block(range(50))
    shallow = cost_of_a_claim(desk, "a")
    block(range(50, 5000))
    assert cost_of_a_claim(desk, "b") <= 1.2 * shallow
