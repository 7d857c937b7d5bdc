"""SQL queries that are too large to expand into branches, and small ones that are made to take the same form."""

import random

import pytest

from tests.server.relational.test_possible_worlds import check
from tests.server.relational.test_views import assert_right, create, write
from tests.support import sql_worlds
from tests.support.sql_queries import SqlMaker
from tests.support.sql_worlds import FIRST_SEED, answers, assert_same, expected, key
from tests.support.views import counters

ROWS = """INSERT INTO r VALUES (1, 2, 1, 0.5), (2, 3, NULL, 0.7), (3, 1, 2, 1);
          INSERT INTO s VALUES ('x', 1, 2, 0.4), ('y', 2, 1, 0.9); INSERT INTO k VALUES (1, 2, 1), (2, 1, 3)"""


def joins(count, on, kind="LEFT"):
    """Of r, s and k in turn. In `on`, {own} is the new table and {last} the one before."""
    tables = ["(SELECT c AS id, a FROM s)", "r", "k"]
    return "r x0 " + " ".join(
        f"{kind} JOIN {tables[n % 3]} x{n} {on.format(own=f'x{n}', last=f'x{n - 1}')}" for n in range(1, count + 1)
    )


def each(count, text, separator=" "):
    return separator.join(text.format(n=n, last=n - 1) for n in range(1, count + 1))


def ends(count):
    return f"x0.id, x{count}.a"


STAR, CHAIN = "ON {own}.id = x0.a", "ON {own}.id = {last}.a"
SHAPES = {
    "star": lambda n: f"SELECT x0.id, {each(n, 'x{n}.a AS a{n}', ', ')} FROM {joins(n, STAR)}",
    "chain": lambda n: f"SELECT {ends(n)} FROM {joins(n, CHAIN)}",
    "right chain": lambda n: f"SELECT {ends(n)} FROM {joins(n, CHAIN, 'RIGHT')}",
    "full chain": lambda n: f"SELECT {ends(n)} FROM {joins(n, CHAIN, 'FULL')}",
    "full using": lambda n: f"SELECT id, x{n}.a FROM {joins(n, 'USING (id)', 'FULL')}",
    "search": lambda n: f"SELECT x0.id FROM {joins(n, STAR)} WHERE {each(n, 'x{n}.a = {n} % 4', ' OR ')}",
    "filters": lambda n: f"SELECT x0.id FROM {joins(n, STAR)} WHERE {each(n, 'coalesce(x{n}.a, 1) < 3', ' AND ')}",
    "coalesce": lambda n: f"SELECT x0.id, coalesce({each(n, 'x{n}.a', ', ')}, 9) + 1 AS a FROM {joins(n, STAR)}",
    "two coalesces": lambda n: (
        f"SELECT coalesce({each(n, 'x{n}.a', ', ')}) AS a, coalesce(x3.id, x1.id, 1 / x0.id, x4.id) AS b, x2.id "
        f"FROM {joins(n, STAR)}"
    ),
    "counts": lambda n: f"SELECT x0.id, count(*), count(x{n}.a) AS c FROM {joins(n, STAR)} GROUP BY 1",
    "exists in on": lambda n: (
        f"SELECT {ends(n)} FROM {joins(n, CHAIN + ' AND EXISTS (SELECT FROM r WHERE r.id = {own}.a)')}"
    ),
    "lateral": lambda n: (
        f"SELECT {ends(n)} FROM r x0 "
        + each(n, "LEFT JOIN LATERAL (SELECT a % 3 + 1 AS a FROM r WHERE id = x{last}.a) x{n} ON true")
    ),
    "unions": lambda n: (
        "WITH u AS (SELECT id, a FROM r WHERE id > 1 UNION ALL SELECT a, c FROM s WHERE a = 1) "
        f"SELECT {ends(n)} FROM u x0 {each(n, 'JOIN u x{n} ON x{n}.id = x{last}.a')}"
    ),
    "case": lambda n: (
        f"SELECT id, CASE {each(n, 'WHEN id + {n} % 3 IN (SELECT b + 1 + {n} / 5 FROM r) THEN {n}')} END FROM k"
    ),
    "stacked": lambda n: (
        "WITH w0 AS (SELECT id, a FROM r), "
        + each(n, "w{n} AS (SELECT r.id, w.a FROM r LEFT JOIN w{last} w ON w.id = r.a)", ", ")
        + f" TABLE w{n}"
    ),
}


@pytest.fixture
def unexpanded(worlds):
    worlds.run("SET happi.shortcuts_off = expansion")
    return worlds


@pytest.mark.parametrize("shape", SHAPES)
def test_many_joins_are_exact_and_their_statement_grows_linearly(worlds, shape):
    worlds.run(ROWS)
    count = 20 if shape in ("star", "chain") else 12
    half, whole = (worlds.value("SELECT happi_sql_compile(%s)", SHAPES[shape](n)) for n in (count // 2, count))
    assert len("".join(whole.split())) < 2.6 * len("".join(half.split()))
    wanted = expected(worlds, SHAPES[shape](count))
    assert any(prob < 1 - 1e-9 for prob in wanted.values())
    assert_same(sql_worlds.typed_answers(worlds, whole), wanted, shape)


@pytest.mark.parametrize(("kind", "dependent"), [("query", False), ("aggregated", True)])
def test_random_queries(unexpanded, kind, dependent):
    maker, rng = SqlMaker(f"{FIRST_SEED} subplans"), random.Random(FIRST_SEED)
    outcomes = []
    for number in range(12):
        if number % 4 == 0:
            sql_worlds.fill(unexpanded, rng, dependent=dependent)
        outcomes.append(check(unexpanded, getattr(maker, kind)(), number % 4))
    assert None not in outcomes and outcomes.count(True) >= 4


def test_random_runs_of_full_joins(unexpanded):
    rng = random.Random(FIRST_SEED)
    for number in range(10):
        if number % 5 == 0:
            sql_worlds.fill(unexpanded, rng)
        tables = ["(SELECT a, b FROM r)", "(SELECT a, c AS b FROM s)", "(SELECT c AS a, b FROM t)", "n"]
        source, has_using = f"{rng.choice(tables)} x0", rng.random() < 0.5
        for n in range(1, 4):
            on = f"ON x{n}.a = x{rng.randrange(n)}.{rng.choice('ab')}"
            on += rng.choice(["", "", f" AND x{n}.b <> x{rng.randrange(n)}.b"])
            kind = rng.choice(["FULL", "FULL", "FULL", "LEFT", "RIGHT"])
            source += f" {kind} JOIN {rng.choice(tables)} x{n} {'USING (a)' if has_using else on}"
        shown = "a" if has_using else "x1.a"
        sql = f"SELECT {shown}, {rng.choice(['x0.b', 'x3.b', 'count(*)'])} FROM {source}"
        sql += " GROUP BY 1" if "count" in sql else ""
        assert_same(answers(unexpanded, sql), expected(unexpanded, sql), sql)


def test_a_query_that_is_used_twice_at_each_level_is_written_once(worlds):
    worlds.run(ROWS)

    def stacked(count):
        levels = each(
            count, "w{n} AS (SELECT a FROM w{last} WHERE a > 1 UNION SELECT a FROM w{last} WHERE a = 1)", ", "
        )
        return f"WITH w0 AS (SELECT a FROM r), {levels} TABLE w{count}"

    half, whole = (worlds.value("SELECT happi_sql_compile(%s)", stacked(n)) for n in (8, 16))
    assert len("".join(whole.split())) < 2.6 * len("".join(half.split()))
    assert sql_worlds.typed_answers(worlds, whole) == {key({"a": 1}): 1, key({"a": 2}): 0.5, key({"a": 3}): 0.7}


def test_a_sure_match_has_no_padded_row_and_each_table_is_scanned_once(db):
    for n in range(11):
        db.run(f"""CREATE TABLE t{n} AS SELECT g AS a, {"0.5" if n == 0 else "1.0"}::float8 AS prob
                   FROM generate_series(1, 500) g; SELECT happi_track('t{n}'); ANALYZE t{n}""")
    sql = f"SELECT * FROM t0 {each(10, 'LEFT JOIN t{n} ON t{n}.a = t0.a')}"
    db.run("SET jit = off")
    steps = [db.value(f"EXPLAIN (ANALYZE, FORMAT JSON) {db.value('SELECT happi_sql_compile(%s)', sql)}")[0]["Plan"]]
    for step in steps:
        steps += step.get("Plans", [])
    assert steps[0]["Actual Rows"] == 500
    assert max(step["Actual Rows"] * step["Actual Loops"] for step in steps) <= 1000


def test_a_star_leaves_out_the_probabilities_of_a_view_of_outer_joins(worlds):
    worlds.run(f"{ROWS}; CREATE VIEW both_sides AS SELECT r.id, prob, p FROM r FULL JOIN s USING (a)")
    for shortcuts in ("", "expansion"):
        worlds.run("SELECT set_config('happi.shortcuts_off', %s, false)", shortcuts)
        assert_same(answers(worlds, "TABLE both_sides"), expected(worlds, "SELECT id FROM r FULL JOIN s USING (a)"), "")


@pytest.mark.parametrize("mode", ["immediate", "commit", "deferred", "manual"])
def test_a_live_view_with_subplans_follows_writes(worlds, mode):
    worlds.run(ROWS)
    sql, rng = SHAPES["star"](12), random.Random(f"{FIRST_SEED} {mode}")
    create(worlds, sql, mode=mode)
    changes = ["UPDATE r SET prob = 0.2 WHERE id = 3", "UPDATE k SET a = 3", "DELETE FROM k WHERE id = 1"]
    for change in changes if mode == "immediate" else ["; ".join(changes)]:
        worlds.run(change)
        if mode != "immediate":
            write(worlds, rng)
        if mode in ("deferred", "manual"):
            worlds.run("SELECT happi_refresh('v')")
        assert_right(worlds, sql)


def test_a_live_view_of_five_outer_joins_is_still_incremental(worlds):
    worlds.run(ROWS)
    sql = SHAPES["star"](5)
    create(worlds, sql)
    worlds.run("INSERT INTO s VALUES ('z', 3, 3, 0.5)")
    assert_right(worlds, sql)
    assert "rebuilds" not in counters(worlds, "v")


def test_a_coalesce_of_many_joins_has_one_derivation_for_each(db):
    for n in range(25):
        db.run(f"""CREATE TABLE t{n} (id int PRIMARY KEY, v int, prob float8); INSERT INTO t{n} VALUES (1, {n}, 0.5);
                   SELECT happi_track('t{n}')""")
    sql = f"SELECT coalesce({each(24, 't{n}.v', ', ')}, 0) AS v FROM t0 {each(24, 'LEFT JOIN t{n} ON t{n}.id = t0.id')}"
    found = db.rows(
        "SELECT (answer -> 'v')::int, happi_prob(p), happi_count(p) FROM happi_sql_trace(%s) t (answer, p)", sql
    )
    assert sorted(found) == [(v, pytest.approx(0.5 ** ((v or 24) + 1)), 1) for v in range(25)]
