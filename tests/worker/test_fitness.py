"""A worker and its temporary folder."""

import shutil

from tests.support.faults import health
from tests.support.gated import Gated
from tests.support.waiting import free_port, wait_for


def test_a_worker_survives_the_cleaning_of_its_temporary_folder(site):
    gated = Gated(site)
    site.write("script", 'steps: [{id: a, run: "echo one\\necho two"}]')
    site.coordinator()
    worker = site.worker()
    gated.start()
    shutil.rmtree(worker.tmp)
    gated.open()
    gated.assert_ran_once_and_whole()
    assert site.finished("script", site.enqueue("script")).attempt.state == "succeeded"
    assert site.log("script", "a") == b"one\ntwo\n"


def test_one_that_can_run_nothing_turns_red_and_takes_nothing_until_it_can(site):
    site.write("job", "steps: [{run: 'true'}]")
    site.coordinator()
    worker = site.worker(f"--worker.health-port={(port := free_port())}")
    shutil.rmtree(worker.tmp)
    worker.tmp.touch()
    wait_for(lambda: health(port)[0] == 503)
    assert str(worker.tmp) in str(health(port)[1])
    wait_for(lambda: [each.slots for each in site.workers().values()] == [0])
    site.enqueue("job")
    worker.tmp.unlink()
    assert site.finished("job").attempt.state == "succeeded"
    wait_for(lambda: health(port)[0] == 200)
