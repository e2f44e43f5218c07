"""Nothing is built from a file that is being rewritten, or from another base.yaml than the scheduler's."""

import os
import shutil

import httpx
import pytest

from dagu_coordinator.catalog import rewrites
from tests.support.waiting import wait_for

BASE = "env:\n  TARGET: production\n  REGION: eu\n"
JOB = "steps:\n  - run: echo $TARGET\n  - run: echo two\n"


@pytest.fixture
def catalog(site):
    site.configure(BASE, "base.yaml")
    site.write("job", JOB)
    site.installation.catalog.scan()
    return site.installation.catalog


def loaded(catalog):
    catalog.scan()
    [file] = catalog.files
    return file.definition.source, file.definition.base


@pytest.mark.parametrize("name", ["base.yaml", "dags/job.yaml"])
def test_a_scan_keeps_what_it_had_while_a_file_is_open_for_writing(site, catalog, name):
    with open(site.home / name, "w") as file:
        for piece in ("", "description: new\n"):
            file.write(piece)
            file.flush()
            assert loaded(catalog) == (JOB, BASE)
        file.write("queue: q\n" if name == "base.yaml" else JOB)
    assert "description: new" in "".join(loaded(catalog))


@pytest.mark.parametrize("left", [None, "", "env:\n  TARGET: production\n"])
def test_a_file_that_has_only_lost_its_end_is_believed_after_a_while(site, catalog, monkeypatch, left):
    base = site.home / "base.yaml"
    base.unlink() if left is None else base.write_text(left)
    (site.dags / "job.yaml").write_text(shorter := JOB.removesuffix("  - run: echo two\n"))
    assert loaded(catalog) == (JOB, BASE)
    monkeypatch.setattr(rewrites, "CUT_SHORT_SECONDS", 0)
    assert loaded(catalog) == (shorter, left or "")


def test_a_command_waits_for_the_writer_and_says_so(site, catalog):
    with open(site.home / "base.yaml", "w") as file:
        start = site.spawn("start", "job").wait_for_log("base.yaml is being rewritten")
        file.write(BASE)
    assert (start.wait(), "production" in start.log) == (0, True)


def test_a_link_to_a_base_that_is_gone_is_an_error_and_not_an_empty_base(site, catalog):
    (site.home / "base.yaml").unlink()
    (site.home / "base.yaml").symlink_to("unmounted/base.yaml")
    assert "base.yaml: No such file" in site.dagu("start", "job", exits=1).stderr


@pytest.mark.long
def test_commands_and_servers_use_the_scheduler_s_base_or_name_it(any_site):
    site, theirs = any_site, any_site.root / "site.yaml"
    theirs.write_text(BASE)
    site.write("job", "steps: [{id: s, run: echo =$TARGET}]")
    scheduler, server = site.scheduler(env={"DAGU_BASE_CONFIG": str(theirs)}), site.web("server")
    assert site.dagu("start", "job").stdout == "=production\n"
    by_api = httpx.post(f"{server.url}/api/v1/dags/job/enqueue", trust_env=False, timeout=60).json()
    for run_id in (site.dagu("enqueue", "job").stdout.strip(), by_api["dagRunId"]):
        site.finished("job", run_id)
        assert site.log("job", "s", run_id) == b"=production\n"

    chosen = site.dagu("start", "job", env={"DAGU_BASE_CONFIG": str(site.home / "base.yaml")})
    assert (chosen.stdout, f"the scheduler uses {theirs}" in chosen.stderr) == ("=\n", True)
    scheduler.stop()
    assert f"the scheduler last used {theirs}" in site.dagu("enqueue", "job").stderr


@pytest.mark.parametrize("live", ["report.yaml", "finance/report.yaml", "team/a/report.yaml"])
@pytest.mark.long
def test_a_copy_never_takes_a_live_dag_s_name_even_while_that_is_broken(site, live):
    site.configure("dag_discovery: {recursive: true}")
    live, copy = site.dags / live, site.dags / "archive/report.yaml"
    for path in (live, copy):
        os.makedirs(path.parent, exist_ok=True)
    live.write_text(JOB)
    scheduler = site.scheduler()
    shutil.copy(live, copy)
    site.write("other", JOB)
    scheduler.wait_for_log(f"already used by {live}")
    assert site.json("schedule", "show", "report")["error"] == ""

    live.write_text("stpes: []")
    wait_for(lambda: "report" in "".join(site.json("status")["warnings"]))
    assert "stpes" in site.dagu("start", "report", exits=1).stderr
    assert {each["state"] for each in site.json("ls", "report")} == {"invalid"}


def test_a_base_that_is_rendered_anew_in_pieces_is_not_believed_halfway(site, catalog):
    (site.home / "base.yaml").write_text("# rendered again\n")
    assert loaded(catalog) == (JOB, BASE)
