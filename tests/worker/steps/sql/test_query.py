"""`postgres.query` and `sqlite.query`, run by a service."""

import fcntl
import json
import re
from pathlib import Path

import psycopg
import pytest

from tests.support.postgres import PASSWORD
from tests.support.sql import outcome, start, stop
from tests.support.waiting import free_port, wait_for

COUNTING = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n {}) "
ENDLESS = COUNTING.format("")
HOSTILE = "x'); DROP TABLE t; -- \\ $1 :a ${HOME} é"


def active(pg, text):
    return pg.sql(
        "SELECT pid FROM pg_stat_activity WHERE state = 'active' AND application_name LIKE 'dagu%' "
        f"AND query LIKE '%{text}%'"
    )


def test_statements_share_named_parameters_and_values_stay_text(db):
    result = db.query(
        """CREATE TABLE t (n int, a text);
        INSERT INTO t VALUES (:n, :a), (:n + 1, '${params.V}'), (${params.N}, :none);
        SELECT * FROM ${params.T} ORDER BY n LIMIT :most""",
        given={"V": HOSTILE, "N": "9", "T": "T"},
        params={"n": 1, "a": "${params.V}", "none": None, "most": "${params.N}"},
    )
    assert result.rows == [{"n": 1, "a": HOSTILE}, {"n": 2, "a": HOSTILE}, {"n": 9, "a": None}]
    assert re.search("INSERT 0 3|3 rows changed", result.stderr)


def test_the_older_form_takes_positional_parameters_and_feeds_a_later_step(db):
    config = {"dsn": db.dsn, "params": ["100%", 2], "outputFormat": "json"}
    query = "SELECT ? AS a, ? AS b" if db.kind == "sqlite" else "SELECT $1 AS a, $2 AS b"
    steps = [
        {"type": db.kind, "config": config, "command": query, "output": "ROWS"},
        {"command": 'echo "$ROWS"'},
    ]
    assert json.loads(outcome(db.site, start(db.site, steps)).stdout) == [{"a": "100%", "b": 2}]


@pytest.mark.parametrize(("transaction", "kept"), [(True, []), (False, [(1,)])])
def test_a_failure_names_its_line_and_undoes_a_transaction(db, transaction, kept):
    db.sql("CREATE TABLE t (n int PRIMARY KEY)")
    result = db.query("INSERT INTO t VALUES (1);\nINSERT INTO t VALUES (1)", transaction=transaction)
    assert re.match("(?i)line 2 of the query: .*unique", result.error)
    assert db.sql("SELECT * FROM t") == kept


def test_a_transaction_left_open_fails_the_step(db):
    db.sql("CREATE TABLE t (n int)")
    assert "did not commit" in db.query("BEGIN; INSERT INTO t VALUES (1)").error
    assert db.sql("SELECT * FROM t") == []


def test_csv_quotes_what_it_must_and_can_disarm_formulas(db):
    query = "SELECT -1 AS n, 'a,\"b\"' AS \"x,y\", NULL AS z, '' AS e, '=1+1' AS f"
    assert db.query(query, output_format="csv").stdout == '-1,"a,""b""",null,"",=1+1\n'
    result = db.query(query, output_format="csv", headers=True, null_string="", escape_formulas=True)
    assert result.stdout == 'n,"x,y",z,e,f\n-1,"a,""b""",,"",\'=1+1\n'


def test_an_empty_result_keeps_its_shape(db):
    assert db.query("SELECT 1 AS n WHERE 1 = 0", output_format="json").stdout == "[]\n"
    assert db.query("SELECT 1 AS n WHERE 1 = 0", output_format="csv", headers=True).stdout == "n\n"


def test_max_rows_ends_an_endless_read_but_never_cuts_a_write_short(db):
    db.sql("CREATE TABLE t (n int)")
    write = COUNTING.format("WHERE i < 1000") + "INSERT INTO t SELECT i FROM n RETURNING 0 AS i"
    result = db.query(f"{write}; {ENDLESS} SELECT i + :k AS i FROM n", max_rows=2, params={"k": 1})
    assert [row["i"] for row in result.rows] == [0, 0, 2, 3]
    assert db.sql("SELECT count(*) FROM t") == [(1000,)]


def test_a_failed_export_leaves_the_previous_file(db, tmp_path):
    target = tmp_path / "out" / "rows.json"
    options = {"streaming": True, "output_file": str(target), "output_format": "json"}
    assert db.query(COUNTING.format("WHERE i < 600") + "SELECT i FROM n", **options).rows == []
    assert db.query("SELECT 1; SELECT * FROM missing", **options).state == "failed"
    assert json.loads(target.read_text()) == [{"i": i} for i in range(1, 601)]
    assert list(target.parent.iterdir()) == [target]
    assert "not a regular file" in db.query("SELECT 1", output_file=str(tmp_path)).error


@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it reads the peak memory in /proc")
@pytest.mark.parametrize("form", ["jsonl", "json", "csv"])
def test_a_large_export_takes_constant_memory(db, tmp_path, form):
    def peak():
        status = Path(f"/proc/{db.site.services[0].pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10

    db.query("SELECT 1")
    before, target = peak(), tmp_path / "big"
    query = COUNTING.format("WHERE i < 200000") + f"SELECT i, '{'x' * 1000}' AS pad FROM n"
    assert db.query(query, output_file=str(target), output_format=form, timeout=0).rows == []
    assert target.stat().st_size > 200_000_000
    assert peak() - before < 30 << 20
    target.unlink()


def test_a_query_that_takes_too_long_times_out(db):
    assert "timed out after 0.2s" in db.query(f"{ENDLESS} SELECT count(*) FROM n", timeout=0.2).error
    assert db.kind == "sqlite" or not active(db, "RECURSIVE")


def test_other_runs_go_on_beside_a_stream_and_a_stop_ends_it(db, tmp_path):
    name = db.start(f"{ENDLESS} SELECT i FROM n", output_file=str(tmp_path / "out" / "rows"))
    wait_for(lambda: any(file.stat().st_size for file in tmp_path.glob("out/.*")))
    assert db.query("SELECT 1 AS n").rows == [{"n": 1}]
    assert stop(db.site, name).state == "aborted"
    assert not list((tmp_path / "out").iterdir())


def test_postgres_values_keep_every_digit(pg):
    result = pg.query(
        """SET timezone TO 'UTC';
        SELECT 12345678901234567890.10 AS n, 'NaN'::float AS nan, true AS b, E'{"a":\\n[1]}'::json AS j,
          '2026-01-31 10:00:00.5+01'::timestamptz AS at, '2026-01-31'::date AS d, 'hi'::bytea AS raw,
          'infinity'::timestamp AS n"""
    )
    assert result.stdout == (
        '{"n":12345678901234567890.10,"nan":"NaN","b":true,"j":{"a": [1]},"at":"2026-01-31T09:00:00.5Z",'
        '"d":"2026-01-31","raw":"\\\\x6869","n_2":"infinity"}\n'
    )


def test_sqlite_values_are_valid_json(lite):
    assert lite.query("SELECT 1.5 AS f, x'6869' AS raw, 1e999 AS big").rows == [
        {"f": 1.5, "raw": "\\x6869", "big": "Infinity"}
    ]


def test_an_isolation_level_applies_and_notices_go_to_stderr(pg):
    query = "DO $$ BEGIN RAISE NOTICE 'half way'; END $$; SHOW transaction_isolation"
    result = pg.query(query, isolation_level="repeatable_read")
    assert result.rows == [{"transaction_isolation": "repeatable read"}]
    assert "NOTICE: half way" in result.stderr


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("COPY (SELECT 1) TO STDOUT", "cannot COPY"),
        ("CREATE TABLE t (n int); COPY t FROM STDIN", "cannot COPY"),
        ("SELECT 1;\nSELECT 1,\n  nothing", 'line 3 of the query: column "nothing" does not exist'),
        ("SET standard_conforming_strings = off; SELECT '${params.V}'", "both a reference and a backslash"),
        ("SELECT pg_terminate_backend(pg_backend_pid())", "terminating connection"),
    ],
)
def test_a_postgres_failure_names_its_cause(pg, query, message):
    assert message in pg.query(query, given={"V": "\\"}).error


def test_stopping_a_run_cancels_its_query_on_the_server(pg):
    pg.sql("CREATE TABLE t (n int)")
    name = pg.start("INSERT INTO t VALUES (1); SELECT pg_sleep(600)", transaction=True, timeout=0)
    wait_for(lambda: active(pg, "pg_sleep"))
    assert stop(pg.site, name).state == "aborted"
    wait_for(lambda: not active(pg, "pg_sleep"))
    assert pg.sql("SELECT * FROM t") == []


def test_stopping_a_run_interrupts_sqlite_and_frees_the_file(lite):
    lite.sql("CREATE TABLE t (n int)")
    name = lite.start(
        f"INSERT INTO t VALUES (1); {ENDLESS} SELECT count(*) FROM n", transaction=True, timeout=0
    )
    wait_for(Path(f"{lite.dsn}-journal").exists)
    assert stop(lite.site, name).state == "aborted"
    lite.sql("INSERT INTO t VALUES (2)")
    assert lite.sql("SELECT * FROM t") == [(2,)]


def test_an_advisory_lock_admits_one_step_at_a_time(pg):
    pg.sql("CREATE TABLE t (n int)")
    with psycopg.connect(pg.dsn) as gate:
        gate.execute("LOCK t")
        first = pg.start("INSERT INTO t VALUES (1)", advisory_lock="nightly")
        wait_for(lambda: active(pg, "INSERT"))
        second = pg.start("SELECT * FROM t", advisory_lock="nightly", isolation_level="serializable")
        wait_for(lambda: active(pg, "pg_advisory_lock"))
    assert outcome(pg.site, first).state == "succeeded"
    result = outcome(pg.site, second)
    assert result.rows == [{"n": 1}]
    assert 'Waiting for the advisory lock "nightly"' in result.stderr


def test_a_file_lock_waits_for_its_holder(lite):
    with open(f"{lite.dsn}.lock", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        name = lite.start("SELECT 1 AS n", file_lock=True)
        wait_for(lambda: b"Waiting for" in lite.site.log(name, "s0", stream="stderr"))
        assert not Path(lite.dsn).exists()
    assert outcome(lite.site, name).rows == [{"n": 1}]


def test_shared_memory_lasts_for_one_run(lite):
    def step(query, **options):
        return lite.step(query, dsn=":memory:", **options)

    for _ in range(2):
        steps = [
            step("CREATE TABLE t AS SELECT 1 AS n", shared_memory=True),
            step("CREATE TABLE t (private)"),
            step("SELECT * FROM t", shared_memory=True),
        ]
        assert outcome(lite.site, start(lite.site, steps)).rows == [{"n": 1}]


def test_a_sqlite_dsn_is_relative_to_the_working_directory_and_keeps_its_mode(lite, tmp_path):
    here = {"working_dir": str(tmp_path)}
    query = "CREATE TABLE t (n int PRIMARY KEY, up REFERENCES t); INSERT INTO t VALUES (1, 2)"
    assert "FOREIGN KEY" in lite.query(query, dag=here, dsn="file:./data.db").error
    assert lite.sql("SELECT * FROM t") == []
    assert "readonly" in lite.query("DROP TABLE t", dag=here, dsn="file:data.db?mode=ro").error
    assert "directory does not exist" in lite.query("SELECT 1", dag=here, dsn="no/data.db").error


@pytest.mark.parametrize(
    ("dsn", "message"),
    [
        ("postgres://dagu:hunter2@127.0.0.1:{port}/postgres", "authentication failed"),
        ("postgres://dagu:hunter2@127.0.0.1:{closed}/postgres", "refused"),
        ("postgres://dagu:a@hunter2@127.0.0.1:{port}/postgres", "%40"),
        ("postgres://dagu:hunter2/a@127.0.0.1:{port}/postgres", "%2F"),
        ("postgres://dagu:hunter2%zz@127.0.0.1:{port}/postgres", "%25"),
        ("postgress://dagu:hunter2@127.0.0.1:{port}/postgres", "not of the form"),
        ("host=127.0.0.1 port={port} password=a hunter2", "not of the form"),
        ("${{env.UNSET}}", "${env.UNSET} in dsn has no value"),
    ],
)
def test_a_bad_dsn_is_explained_without_its_password(pg, postgres, dsn, message):
    result = pg.query("SELECT 1", dsn=dsn.format(port=postgres.port, closed=free_port()))
    assert message in result.error
    assert "hunter2" not in f"{result}{pg.site.services[0].log}"


def test_a_password_that_the_server_repeats_is_masked(pg, lite):
    result = pg.query(f"DO $$ BEGIN RAISE NOTICE '{PASSWORD}'; RAISE 'bad {PASSWORD}'; END $$")
    assert "bad *******" in result.error
    assert PASSWORD not in f"{result}{lite.query('SELECT 1', dsn=pg.dsn)}"


def test_dates_are_written_as_iso_and_read_in_the_order_of_the_server(pg):
    dsn = f"{pg.dsn}?options=-cDateStyle%3DSQL,DMY"
    for _ in ("a new connection", "the same one after its reset"):
        rows = pg.query("SELECT timestamp '01/02/2026 10:00' AS at", dsn=dsn).rows
        assert rows == [{"at": "2026-02-01T10:00:00"}]
