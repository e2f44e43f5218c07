import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import accounts
from tests.support.api import Api, serving
from tests.support.site import Site
from tests.support.waiting import free_port, is_listening, wait_for

STEPS = "steps:\n  - {name: say, run: echo hello}\n"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """One server without a scheduler. Each test has DAGs of its own."""
    site = Site(tmp_path_factory.mktemp("editing"))
    with serving(site, DAGU_HEADLESS="false") as client:
        client.site = site
        yield client
    site.close()


def test_a_revision_keeps_a_change_from_being_overwritten_and_is_optional(api):
    path = api.site.write("edited", STEPS)
    seen = api.read("/dags/edited/spec")["revision"]
    api.site.write("edited", theirs := f"description: theirs\n{STEPS}")
    assert (
        api.call("PUT", "/dags/edited/spec", 409, json={"spec": STEPS, "revision": seen})["code"]
        == "file_changed"
    )
    assert "has changed" in api.refused("DELETE", "/dags/edited", 409, params={"revision": seen})
    assert path.read_text() == theirs
    api.call("PUT", "/dags/edited/spec", json={"spec": STEPS})
    api.call("DELETE", "/dags/edited", 204, params={"revision": seen})


def test_of_several_who_edit_one_revision_one_succeeds(api):
    path = api.site.put("raced.yaml", STEPS.replace("\n", "\r\n").encode("utf-16"))
    revision = api.read("/dags/raced")["revision"]

    def save(number):
        return api.put("/dags/raced/spec", json={"spec": f"# {number}\n{STEPS}", "revision": revision})

    with ThreadPoolExecutor(4) as pool:
        statuses = [each.status_code for each in pool.map(save, range(4))]
    assert sorted(statuses) == [200, 409, 409, 409]
    assert path.read_text().startswith(f"# {statuses.index(200)}")


def test_a_text_can_be_checked_as_that_of_a_file(api):
    path = api.site.put("checked.yml", STEPS)
    [error] = api.send_json("/dags/validate", spec=f"{STEPS}shedule: x\n", fileName="checked")["errors"]
    assert error.startswith(f"{path}:3:1: ")


def test_the_editor_does_not_offer_to_replace_a_text_that_it_cannot_show(api):
    api.site.put("legacy.yaml", b"# caf\xe9\n")
    page = api.get(f"{api.url}/dags/legacy/edit").text
    assert "is not valid UTF-8" in page
    assert ">Save<" not in page


def test_a_renamed_dag_has_its_runs_and_its_suffix(api):
    api.site.put("before.yml", STEPS)
    api.send_json("/dags/before/enqueue", dagRunId="one")
    assert "is queued" in api.refused("POST", "/dags/before/rename", 409, json={"newFileName": "behind"})
    api.send_json("/dag-runs/before/one/stop")
    assert api.send_json("/dags/before/rename", newFileName="behind") == {"name": "behind"}
    assert api.read("/dags/behind")["latestDAGRun"]["dagRunId"] == "one"
    assert (api.site.dags / "behind.yml").read_text() == STEPS
    api.refused("GET", "/dags/before", 404)


def test_a_search_pages_through_files_and_their_lines(api):
    api.site.write("found-a", "# a Needle.*\n" * 6 + STEPS)
    api.site.write("found-b", "steps: 3 # needle.*\n")
    api.installation.catalog.scan()
    results = api.read("/dags/search", q="NEEDLE.*")["results"]
    assert [(each["name"], len(each["matches"])) for each in results] == [("found-a", 6), ("found-b", 1)]
    assert api.read("/dags/search", q="n.edle")["results"] == []
    page = api.read("/search/dags", q="needle", limit=1)
    rest = api.read("/search/dags", q="needle", cursor=page["nextCursor"])
    assert ([each["fileName"] for each in rest["results"]], rest["hasMore"]) == (["found-b"], False)
    assert api.read(
        "/search/dags/found-a/matches", q="needle", cursor=page["results"][0]["nextMatchesCursor"]
    ) == {
        "matches": [{"line": "# a Needle.*", "lineNumber": 6, "startLine": 6}],
        "hasMore": False,
    }
    api.refused("GET", "/search/dags", 400, params={"q": ""})


def test_a_rescheduled_run_has_the_same_inputs_and_the_old_file_or_the_current_one(api):
    api.site.write("again", old := f"params: [A: one]\n{STEPS}")
    api.send_json("/dags/again/enqueue", dagRunId="one", params="A=two", labels=["mine"])
    api.site.write("again", new := f"run_config: {{disable_run_id_edit: true}}\n{old}")
    route = "/dag-runs/again/one/reschedule"
    for body, name, spec in [
        ({}, "again", old),
        ({"useCurrentDagFile": True}, "again", new),
        ({"dagName": "copy"}, "copy", old),
    ]:
        run_id = api.send_json(route, **body)["dagRunId"]
        run = api.run(name, run_id)
        assert (run["params"], run["labels"], run["statusLabel"]) == ("A=two", ["mine"], "queued")
        assert api.read(f"/dag-runs/{name}/{run_id}/spec")["spec"] == spec
    api.refused("POST", route, 409, json={"dagRunId": "one"})
    api.refused("POST", route, 403, json={"dagRunId": "two", "useCurrentDagFile": True})


def test_only_a_run_that_has_ended_and_is_named_by_its_id_is_deleted(api):
    api.site.write("removed", STEPS)
    for run_id in ("one", "two"):
        api.send_json("/dags/removed/enqueue", dagRunId=run_id)
    assert "has not ended" in api.refused("DELETE", "/dag-runs/removed/one", 409)
    api.send_json("/dags/removed/stop-all")
    api.refused("DELETE", "/dag-runs/removed/latest", 400)
    api.call("DELETE", "/dag-runs/removed/one", 204)
    assert [run.run_id for run in api.site.runs("removed")] == ["two"]


@pytest.mark.long
def test_start_sync_gives_up_with_the_id_of_a_run_that_goes_on(api):
    api.site.write("slow", STEPS)
    answer = api.call("POST", "/dags/slow/start-sync", 408, json={"timeout": 1})
    assert (answer["code"], api.run("slow", answer["dagRunId"])["statusLabel"]) == ("timeout", "queued")


@pytest.mark.long
def test_start_sync_gives_the_ended_run_whose_child_has_a_spec_and_goes_with_it(live):
    live.site.write("sync-inner", STEPS)
    live.site.write("sync-outer", "steps: [{action: dag.run, with: {dag: sync-inner}}]\n")
    run = live.send_json("/dags/sync-outer/start-sync", timeout=50, dagRunId="one")["dagRun"]
    assert run["statusLabel"] == "succeeded"
    child = live.site.run("sync-inner").attempt.run_id
    assert live.read(f"/dag-runs/sync-outer/one/sub-dag-runs/{child}/spec") == {"spec": STEPS}
    assert "is a child" in live.refused("DELETE", f"/dag-runs/sync-inner/{child}", 409)
    live.call("DELETE", "/dag-runs/sync-outer/one", 204)
    assert not live.site.runs("sync-inner")


def test_a_server_that_may_not_write_offers_no_editing_and_says_why(site):
    site.write("plain", STEPS)
    with serving(site, DAGU_HEADLESS="false", DAGU_PERMISSIONS_WRITE_DAGS="false") as api:
        assert "/new" not in api.get(f"{api.url}/").text
        assert "/edit" not in api.get(f"{api.url}/dags/plain/definition").text
        for address in ("dags/plain/edit", "new", "import", "exec"):
            assert "permissions.write_dags turned off" in api.get(f"{api.url}/{address}").text


@pytest.mark.long
def test_a_read_only_folder_says_so():
    site = Site(accounts.own_folder("read-only"))
    try:
        site.write("plain", STEPS)
        accounts.give(site.root)
        site.dags.chmod(0o555)
        site.spawn("server", f"--port={(port := free_port())}", prefix=accounts.AS_READING_USER)
        wait_for(lambda: is_listening(port))
        with Api(f"http://127.0.0.1:{port}") as api:
            for method, path, body in [
                ("POST", "/dags", {"name": "new"}),
                ("PUT", "/dags/plain/spec", {"spec": STEPS}),
                ("POST", "/dags/plain/rename", {"newFileName": "new"}),
                ("DELETE", "/dags/plain", None),
            ]:
                assert api.refused(method, path, 409, json=body) == f"the folder {site.dags} is read-only"
            page = api.get(f"{api.url}/dags/plain/edit").text
            assert "is read-only" in page
            assert ">Save<" not in page
    finally:
        site.close()
        site.dags.chmod(0o755)
        shutil.rmtree(site.root)


def test_a_dag_named_search_keeps_its_route(site):
    site.write("search", "steps: [{run: date}]")
    with serving(site) as api:
        assert api.read("/dags/search")["dag"]["name"] == "search"
        assert len(api.read("/dags/search", q="date")["results"]) == 1
