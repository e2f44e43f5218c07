"""Splitting a query, binding its parameters and writing references into it."""

import sqlite3
from contextlib import closing

import psycopg
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dagu_common.errors import DaguError
from dagu_common.workflow.references import Scope
from dagu_worker.steps.sql.statements import statements
from dagu_worker.steps.sql.tokens import Dialect

PG, LITE = Dialect.POSTGRES, Dialect.SQLITE
HOSTILE = st.lists(
    st.sampled_from([*"'\"`\\;$ \n]aé%?", "--", "/*", "*/", "$$", "$1", ":x", "${X}", "$X", "''"]), max_size=8
).map("".join)


def texts(query, dialect=PG, params=None, **variables):
    return [" ".join(each.text.split()) for each in statements(query, params, Scope(variables), dialect)]


@pytest.mark.parametrize(
    ("dialect", "first"),
    [
        (PG, "SELECT ';', \";\", E'\\';', $$;$$, $a$ $$; $a$ /* ; /* ; */ ; */"),
        (PG, "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)"),
        (PG, "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END"),
        (PG, "CREATE TRIGGER g AFTER INSERT ON t EXECUTE FUNCTION f()"),
        (PG, "BEGIN"),
        (LITE, "SELECT '\\', [;], `;` /* /* ; */"),
        (LITE, "CREATE TEMP TRIGGER g AFTER INSERT ON t BEGIN SELECT CASE WHEN 1 THEN 1 END; SELECT 2; END"),
    ],
)
def test_only_a_semicolon_between_statements_splits(dialect, first):
    assert texts(f"-- it's; first\n{first};; SELECT 9; -- last", dialect) == [first, "SELECT 9"]


def test_each_statement_gets_its_own_parameters():
    def bound(query, params, dialect):
        return [(each.text, each.values) for each in statements(query, params, Scope(), dialect)]

    assert bound("SELECT :b, :a, :b::int, ':a', x[1:a];SELECT ARRAY[:a]", {"a": 1, "b": 2}, PG) == [
        ("SELECT $1, $2, $1::int, ':a', x[1:a]", [2, 1]),
        ("SELECT ARRAY[$1]", [1]),
    ]
    assert bound("SELECT $2;SELECT $1, j ? 'k'", [1, 2], PG) == [
        ("SELECT $1", [2]),
        ("SELECT $1, j ? 'k'", [1]),
    ]
    assert bound("SELECT ?;SELECT ?, ?1", [1, 2], LITE) == [("SELECT ?1", [1]), ("SELECT ?1, ?2", [2, 1])]


@pytest.mark.parametrize(
    ("query", "params", "message"),
    [
        ("SELECT 1;\nSELECT :nmae", {"name": 1}, 'no value for :nmae in line 2 .* did you mean "name"'),
        ("SELECT ?, ?", [1], r"no value for \? in line 1"),
        ("SELECT ?", [1, 2], "params has 2 values, but the query uses 1"),
        ("SELECT 1;\nSELECT 'it's'", None, "the ' in line 2 of the query is never closed"),
        ("-- nothing", None, "holds no statement"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(query, params, message):
    with pytest.raises(DaguError, match=message):
        texts(query, LITE, params)


@pytest.mark.parametrize(
    ("query", "value", "expected"),
    [
        ("SELECT * FROM ${X} LIMIT 1", "Sales.Orders", 'SELECT * FROM "sales"."orders" LIMIT 1'),
        ("SET search_path TO $X", "tenant_a", 'SET search_path TO "tenant_a"'),
        ("TRUNCATE sums_${X}", "eu_1", "TRUNCATE sums_eu_1"),
        ("TABLE ${X}.t", "s", 'TABLE "s" .t'),
        ("TABLE t LIMIT ${X}", "10", "TABLE t LIMIT 10"),
        ("SELECT 1-${X}", "-1", "SELECT 1- -1"),
        ("SELECT 1 IN (${X})", "1, 2", "SELECT 1 IN ( 1, 2)"),
        ("TABLE t ORDER BY a ${X}", "DESC", "TABLE t ORDER BY a DESC"),
        ("SELECT '%${X}%', \"${X}\"", "a'\"", "SELECT '%a''\"%', \"a'\"\"\""),
        ("SELECT /* ${X} */ 1", "*/ 2, /*", "SELECT /* */ 1"),
        ("DO $$ CALL p('${X}') $$", "2026-01-31", "DO $$ CALL p('2026-01-31') $$"),
        ("SELECT '\\${X}', '${UNSET}'", "a", "SELECT '${X}', '${UNSET}'"),
    ],
)
def test_a_value_is_written_for_where_it_stands(query, value, expected):
    assert texts(query, X=value) == [expected]


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("DELETE FROM t WHERE id = ${X}", "1 OR true"),
        ("DELETE FROM t WHERE id = ${X}", "id"),
        ("DELETE FROM t WHERE id IS NOT DISTINCT FROM ${X}", "id"),
        ("DELETE FROM t ${X}", ""),
        ("TABLE ${X}", "t; DROP TABLE t"),
        ("TABLE t_${X}", "a, b"),
        ("SELECT f(${X})", "1,2"),
        ("DO $$ CALL p('${X}') $$", "a'); --"),
        ("SELECT U&'${X}'", "\\0027"),
        ("SELECT '${X}'", "a\0"),
    ],
)
def test_a_value_that_would_be_sql_is_refused(query, value):
    with pytest.raises(DaguError, match=r"\$\{X\}"):
        texts(query, X=value)


def test_the_dollar_signs_of_sql_are_left_alone():
    query = "SELECT $1, $tag$BEGIN$tag$, $$BEGIN$$, v$tag, '^\\$[0-9]$'"
    assert texts(query, tag="no", BEGIN="no", **{"1": "no"}) == [query]


def test_a_const_is_the_authors_own_sql():
    scope = Scope(named={"consts.rest": "WHERE a = :a; SELECT 2"})
    found = statements("SELECT 1 ${consts.rest}", {"a": 1}, scope, PG)
    assert [each.text for each in found] == ["SELECT 1 WHERE a = $1", "SELECT 2"]


@settings(max_examples=150)
@given(HOSTILE)
def test_sqlite_reads_back_any_value(value):
    (statement,) = statements("SELECT '${X}' AS `c${X}` -- ${X}", None, Scope({"X": value}), LITE)
    with closing(sqlite3.connect(":memory:")) as connection:
        cursor = connection.execute(statement.text)
        assert (cursor.fetchall(), cursor.description[0][0]) == ([(value,)], f"c{value}")


def test_postgres_reads_back_any_value(postgres):
    query = "SELECT '${X}' AS \"c${X}\", E'\\\\${X}', E'' -- more\n'${X}' /* ${X} */"

    @settings(max_examples=150)
    @given(HOSTILE)
    @example("\\'; --")
    def check(value):
        (statement,) = statements(query, None, Scope({"X": value}), PG)
        cursor = connection.execute(statement.text)
        assert (cursor.fetchall(), cursor.description[0].name) == (
            [(value, f"\\{value}", value)],
            f"c{value}",
        )

    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        check()
