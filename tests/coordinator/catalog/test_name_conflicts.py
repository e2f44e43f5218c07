import os
import time

import pytest

from tests.support.waiting import wait_for


@pytest.mark.long
def test_a_copy_does_not_step_in_for_a_missing_file_until_it_is_touched(site):
    site.env["DAGU_DAG_DISCOVERY_RECURSIVE"] = "true"
    live, copy, aside = site.dags / "team/etl.yaml", site.dags / "archive/etl.yaml", site.root / "aside"
    for path in (live, copy):
        path.parent.mkdir()
    live.write_text("steps: [{run: echo live}]")
    scheduler = site.scheduler()
    copy.write_text("steps: [{run: echo old}]")
    wait_for(lambda: "already used" in site.dagu("status").stdout + site.dagu("status").stderr)

    live.rename(aside)
    scheduler.wait_for_log("DAG removed")
    scheduler.stop()
    site.scheduler()
    assert "which is missing" in site.dagu("start", "etl", exits=1).stderr
    aside.rename(live)
    assert site.dagu("start", "etl").stdout == "live\n"

    live.unlink()
    os.utime(copy, (time.time() + 60,) * 2)
    wait_for(lambda: site.dagu("start", "etl", exits=None).stdout == "old\n")
