import socket
import ssl

import pytest
import trustme

from dagu_common.errors import DaguError
from tests.support.api import Api, serving
from tests.support.postgres import Postgres
from tests.support.waiting import free_port, wait_for


def test_dagu_server_says_where_it_listens_and_stops_with_a_client_connected(site):
    service = site.web("server", "--base-path=ops/dagu/")
    service.wait_for_log(f'msg="Web UI is listening" url="{service.url}/ops/dagu/"')
    with Api(service.url, "") as api:
        assert api.read("/ops/dagu/api/v2/dags") == api.read("/ops/dagu/api/v1/dags")
        assert api.read("/ops/dagu/api/v1/openapi.json")["servers"] == [{"url": "/ops/dagu/api/v1"}]
        assert api.get("/").headers["location"] == api.get("/ops/dagu").headers["location"] == "/ops/dagu/"
        assert api.get("/ops/dagu/").headers["content-type"].startswith("text/html")
        assert api.head("/ops/dagu/").status_code == api.head("/ops/dagu/api/v1/health").status_code == 200
        assert "/ops/dagu/" in api.refused("GET", "/api/v1/health", 404)
        assert service.stop() == 0


def test_a_server_reads_and_shows_times_in_the_schedulers_zone(site):
    site.write("daily", "schedule: 0 9 * * *\nsteps:\n  - run: 'true'\n")
    site.scheduler(env={"DAGU_TZ": "Asia/Tokyo"})
    with serving(site, DAGU_HEADLESS="false") as api:
        assert api.read("/dags/daily")["nextRun"].endswith("T00:00:00Z")
        plan = api.send_json("/dags/daily/backfill", start="2024-01-01T09:00", end="2024-01-01", dryRun=True)
        assert [slot["scheduledTime"] for slot in plan["slots"]] == ["2024-01-01T00:00:00Z"]
        assert "Times are in Asia/Tokyo" in api.get(f"{api.url}/dags/daily/schedule").text


def test_a_busy_port_is_one_clear_line(site):
    with socket.create_server(("127.0.0.1", port := free_port())):
        (line,) = site.dagu("server", f"--port={port}", exits=1).stderr.splitlines()
    assert f"127.0.0.1:{port}: the port is in use" in line


def test_a_headless_server_has_the_api_and_no_pages(api):
    assert "no route GET /" in api.refused("GET", f"{api.url}/", 404)
    assert "no route PATCH" in api.refused("PATCH", "/dags", 405)
    api.refused("GET", "/docs", 404)
    operations = [each for path in api.read("/openapi.json")["paths"].values() for each in path.values()]
    assert len({each["operationId"] for each in operations}) == len(operations)
    assert all(list(each["responses"]["default"]["content"]) == ["application/json"] for each in operations)
    assert not any("422" in each["responses"] for each in operations)


def test_health_fails_with_a_loop_but_keeps_the_reason_to_itself(api):
    api.health.failed("scheduler", "cannot use the store at db.internal")
    health = api.call("GET", "/health", 503)
    assert (health["status"], health["failing"]) == ("unhealthy", ["scheduler"])
    assert "db.internal" not in str(health)
    assert api.head("/health").status_code == 503


def test_https_is_served_and_bad_files_are_named(site):
    ca, cert, key, other = trustme.CA(), *(str(site.tmp / name) for name in ("cert", "key", "other"))
    issued, context = ca.issue_cert("127.0.0.1"), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)
    ca.private_key_pem.write_to_path(other)
    ca.configure_trust(context)
    with (
        serving(site, DAGU_CERT_FILE=cert, DAGU_KEY_FILE=key) as server,
        Api(f"https://127.0.0.1:{server.port}", verify=context) as api,
    ):
        assert api.read("/health")["status"] == "healthy"
    for bad, cause in [("", "given together"), (other, "does not match"), (f"{key}.absent", "cannot read")]:
        with pytest.raises(DaguError, match=cause), serving(site, DAGU_CERT_FILE=cert, DAGU_KEY_FILE=bad):
            pass


@pytest.mark.long
def test_a_store_outage_gives_503_and_the_server_outlives_it(site):
    site.write("plain", "steps:\n  - run: 'true'\n")
    postgres = Postgres("fsync=off")
    try:
        with serving(site, DAGU_STORE_URL=postgres.new_database(), DAGU_HEADLESS="false") as api:
            api.send_json("/dags/plain/enqueue", dagRunId="before")
            postgres.stop()
            for method, path in (("POST", "/dags/plain/enqueue"), ("GET", "/dag-runs"), ("GET", "/metrics")):
                assert api.call(method, path, 503)["code"] == "unavailable"
            page = api.get(f"{api.url}/system")
            assert (page.status_code, "Not available just now" in page.text) == (503, True)
            postgres.start()
            wait_for(lambda: api.get("/dag-runs").status_code == 200)
            assert [run["dagRunId"] for run in api.read("/dag-runs")["dagRuns"]] == ["before"]
    finally:
        postgres.close()
