import os
import shutil

import psycopg
import pytest

DAG = """
schedule: [{every: 1s}]
circuit_breaker: {threshold: 1, reset_after: 1d}
steps: [{name: odd / name, command: 'head -c 1500000 /dev/zero; echo end; exit 3'}]
"""


@pytest.mark.long
def test_an_installation_moves_to_postgresql_whole(site, postgres):
    site.write("job", DAG)
    url = postgres.new_database()
    scheduler = site.scheduler()
    scheduler.wait_for_log("breaker_open")
    assert "still using the SQLite store" in site.dagu("store", "copy", url, exits=1).stderr
    scheduler.stop()
    views = [
        ("history", "--format=csv"),
        ("system", "breaker", "job", "--json"),
        ("logs", "job", "--step=odd / name"),
    ]
    before = [site.dagu(*view).stdout for view in views], site.json("schedule", "show", "job")["slots"]

    site.dagu("store", "copy", url)

    site.env |= {"DAGU_STORE_URL": url, "DAGU_LOG_DIR": str(site.root / "elsewhere")}
    assert (
        [site.dagu(*view).stdout for view in views],
        site.json("schedule", "show", "job")["slots"],
    ) == before
    assert len(before[0][2]) == 1_500_004
    site.dagu("enqueue", "job")
    assert "is not empty" in site.dagu("store", "copy", exits=1).stderr
    with psycopg.connect(url) as connection:
        assert connection.execute("SELECT count(*) FROM runs").fetchone() == (2,)


@pytest.mark.long
def test_its_blobs_move_with_it(site, postgres):
    site.put("data", data := os.urandom(2_000_000))
    site.write(
        "job",
        """
        type: chain
        dependencies: data
        steps:
          - {id: make, run: 'cp data kept; cp data $DAG_RUN_ARTIFACTS_DIR; echo made', checkpoint: kept}
          - {run: 'cmp data kept && test ${context.attempt.id} = 2'}
        """,
    )
    site.dagu("start", "job", exits=1)
    site.installation.logs.archive(site.run("job").attempt, 0)
    folder, url = site.home / "data/blobs", postgres.new_database()
    away = folder.rename(site.root / "away")
    assert f"their folder {folder} is missing" in site.dagu("store", "copy", url, exits=1).stderr
    away.rename(folder)

    site.dagu("store", "copy", url)

    shutil.rmtree(folder)
    site.env["DAGU_STORE_URL"] = url
    site.dagu("retry", "job")
    site.dagu("artifacts", "job", "--output", site.root / "out")
    assert (site.root / "out/data").read_bytes() == data
    assert site.dagu("logs", "job", "--step=make").stdout == "made\n"
