import psycopg

DAG = """
schedule: [{every: 1s}]
circuit_breaker: {threshold: 1, reset_after: 1d}
steps: [{name: odd / name, command: 'head -c 1500000 /dev/zero; echo end; exit 3'}]
"""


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
