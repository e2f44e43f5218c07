"""`postgres.import` and `sqlite.import`, run by a service."""

import re

import pytest

TABLE = "CREATE TABLE t (id int PRIMARY KEY, name text NOT NULL, note text DEFAULT 'none')"


def rows(db):
    return db.sql("SELECT * FROM t ORDER BY 1")


def test_a_spreadsheets_file_imports_with_its_text_unchanged(db):
    db.sql(TABLE)
    text = 'sep=;\r\nName;ID;Note\r\n"Zoë; ""Z""\n\\.";1;\r\n\'); DROP TABLE t; \\t\t;2;x\r\n;;\r\n'
    result = db.load(text.replace("'); DROP TABLE t; \\t\t", '"\'); DROP TABLE t; \\t\t"').encode("utf-16"))
    assert re.fullmatch(r"Imported 2 rows into t\n", result.stderr), result
    assert rows(db) == [(1, 'Zoë; "Z"\n\\.', None), (2, "'); DROP TABLE t; \\t\t", "x")]


def test_names_are_quoted(db):
    db.sql('CREATE TABLE "Odd; ""t" ("select" int, "a""`b" text)')
    assert db.load('select,"a""`b"\n1,x\n', table='Odd; "t').state == "succeeded"
    assert db.sql('SELECT * FROM "Odd; ""t"') == [(1, "x")]
    assert "does not exist" in db.load("a\n", table="t; DROP TABLE t").error


@pytest.mark.parametrize(
    ("bad", "reason"),
    [("x,late", "not a number"), ("3,again", "unique"), ("99,", "null"), ("99", "expected 2 fields")],
)
def test_a_bad_row_is_named_by_its_line_and_nothing_is_imported(db, bad, reason):
    db.sql(TABLE)
    good = [f"{number},n" for number in range(1, 30)]
    result = db.load("\n".join(["id,name", '0,"two\nlines"', "", *good, bad, "100,n"]), batch_size=20)
    assert re.search(rf"(?i)rows\.csv:34: .*{reason}", result.error), result
    assert rows(db) == []


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"on_conflict": "ignore"}, [(1, "old", "old"), (2, "b", "y")]),
        ({"on_conflict": "replace"}, [(1, "a", "x"), (2, "c", "z")]),
        (
            {"on_conflict": "replace", "conflict_target": "id", "update_columns": ["name"]},
            [(1, "a", "old"), (2, "c", "y")],
        ),
    ],
)
def test_conflicts_follow_on_conflict(db, options, expected):
    db.sql(TABLE)
    db.sql("INSERT INTO t VALUES (1, 'old', 'old')")
    assert db.load("id,name,note\n1,a,x\n2,b,y\n2,c,z\n", **options).error == ""
    assert rows(db) == expected


def test_ignoring_conflicts_does_not_hide_other_faults(db):
    db.sql(TABLE)
    assert "rows.csv:3: " in db.load("id,name\n1,a\n2,\n", on_conflict="ignore").error


def test_a_dry_run_checks_everything_and_keeps_nothing(db):
    db.sql(TABLE)
    assert "would import 1 row" in db.load("id,name\n1,a\n", dry_run=True).stderr
    assert "rows.csv:3: " in db.load("id,name\n1,a\n1,b\n", dry_run=True).error
    assert rows(db) == []


def test_a_window_of_a_file_without_a_header_goes_to_the_named_columns(db):
    db.sql(TABLE)
    options = {
        "has_header": False,
        "columns": ["name", "id"],
        "null_values": [],
        "skip_rows": 1,
        "max_rows": 2,
    }
    assert db.load("junk\nNULL\t1\n\t2\nc\t3\n", "rows.tsv", **options).error == ""
    assert rows(db) == [(1, "NULL", "none"), (2, "", "none")]


def test_json_lines_may_differ_in_their_keys(db):
    db.sql(TABLE)
    lines = (
        '{"id":1,"name":""}\n\n{"note":{"a":[1.10,true]},"name":"b","id":2}\n{"id":3,"name":"c","note":null}'
    )
    assert db.load(lines, "rows.jsonl").error == ""
    assert rows(db) == [(1, "", "none"), (2, "b", '{"a":[1.10,true]}'), (3, "c", None)]


def test_a_missing_file_is_named(db):
    db.sql(TABLE)
    assert "missing.csv: No such file" in db.load("", input_file="missing.csv").error


def test_postgres_uses_copy_for_a_table_and_insert_for_a_view(pg):
    pg.sql("CREATE TABLE t (id int, how text DEFAULT current_query()); CREATE VIEW v AS SELECT id FROM t")
    assert pg.load("id\n1\n", table="public.T").error == pg.load("id\n2\n", table="v").error == ""
    assert [how.split()[0] for _, how in rows(pg)] == ["COPY", "INSERT"]


def test_postgres_takes_exact_numbers_arrays_and_documents_from_json(pg):
    pg.sql("CREATE TABLE t (n numeric, tags text[], doc jsonb, ok bool)")
    line = '{"n":12345678901234567890.10,"tags":["a\\"b",null],"doc":[{"a":1}],"ok":true}\n'
    assert pg.load(line + '{"n":1e30}', "rows.jsonl").error == ""
    assert pg.sql("SELECT n::text, tags, doc, ok FROM t")[0] == (
        "12345678901234567890.10",
        ['a"b', None],
        [{"a": 1}],
        True,
    )
    assert 'rows.csv:3: in the column "ok": invalid input' in pg.load("ok\nyes\nperhaps\n").error


def test_postgres_names_the_line_that_breaks_a_foreign_key(pg):
    pg.sql("CREATE TABLE p AS SELECT 1 AS id; ALTER TABLE p ADD UNIQUE (id)")
    pg.sql("CREATE TABLE t (p int REFERENCES p (id))")
    assert re.search("rows.csv:4: .*foreign key", pg.load("p\n1\n1\n2\n1\n").error)


def test_sqlite_stores_numbers_and_booleans_as_numbers(lite):
    lite.sql("CREATE TABLE t (n real, ok boolean, code text)")
    assert lite.load("n,ok,code\n 1.5 ,TRUE,007\n-inf,false,true\n").error == ""
    assert rows(lite) == [(float("-inf"), 0, "true"), (1.5, 1, "007")]


@pytest.mark.long
def test_a_large_file_is_all_or_nothing(db):
    db.sql(TABLE)
    text = "id,name\n" + "".join(f"{number},{'x' * 100}\n" for number in range(50_000))
    assert "rows.csv:50002: " in db.load(f"{text}7,again\n").error
    assert db.load(text).stderr == "Imported 50000 rows into t\n"
