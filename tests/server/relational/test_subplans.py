"""SQL queries that are too large to expand into branches, and small ones that are made to take the same form."""

import math
import random

import pytest
from psycopg.types.json import Jsonb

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


def star(count, kind="LEFT", on="ON t{n}.id = t0.id"):
    return "t0 " + each(count, f"{kind} JOIN t{{n}} {on}")


def create_star(db, count, prob):
    """Each table has one row, and t0's is certain."""
    for n in range(count + 1):
        db.run(f"""CREATE TABLE t{n} (id int PRIMARY KEY, v int, prob float8);
                   INSERT INTO t{n} VALUES (1, {n}, {prob if n else 1}); SELECT happi_track('t{n}')""")


def test_an_expression_that_an_early_join_decides_skips_the_later_ones(db):
    create_star(db, 10, 0.5)
    first = {n: 0.5**n for n in range(1, 11)} | {None: 0.5**10}
    backwards = ", ".join(f"t{11 - n}.v" for n in range(1, 11))
    cases = {
        f"SELECT 11 - coalesce({backwards}) AS v FROM {star(10)}": first,
        f"SELECT CASE {each(10, 'WHEN t{n}.id IS NOT NULL THEN t{n}.v')} END AS v FROM {star(10)}": first,
        f"SELECT CASE t0.id {each(10, 'WHEN {n} THEN t{n}.v')} END AS v FROM {star(10)}": {1: 0.5, None: 0.5},
        f"SELECT length('' || {each(10, 't{n}.v', ' || ')}) AS v FROM {star(10)}": {11: 0.5**10, None: 1 - 0.5**10},
        f"SELECT {each(10, 't{n}.v > 0', ' OR ')} AS v FROM {star(10)}": {True: 1 - 0.5**10, None: 0.5**10},
        f"SELECT t0.v FROM {star(10)} WHERE coalesce({each(10, 't{n}.v', ', ')}) = 7": {0: 0.5**7},
        f"SELECT coalesce({each(10, 't{n}.v', ', ')}) AS v FROM {star(10, 'FULL', 'USING (id)')}": first,
    }
    for number, (sql, wanted) in enumerate(cases.items()):
        # PostgreSQL adds brackets and casts to a view's definition.
        db.run(f"CREATE VIEW v{number} AS {sql}")
        found = db.rows(
            "SELECT answer -> 'v', happi_prob(p), happi_count(p) FROM happi_sql_trace(%s) t (answer, p)",
            f"TABLE v{number}",
        )
        assert {value: prob for value, prob, _ in found} == pytest.approx(wanted), sql
        assert sum(count for _, _, count in found) <= 11


@pytest.mark.parametrize("shortcuts", ["", "inline_python"])
def test_a_sum_or_extreme_of_many_joins_has_a_row_for_each_value(worlds, shortcuts):
    worlds.run(ROWS)
    worlds.run("SELECT set_config('happi.shortcuts_off', %s, false)", shortcuts)
    source = "k " + each(10, "LEFT JOIN r x{n} ON x{n}.id = k.a").replace("x2.id = k.a", "x2.id = k.c")
    source = source.replace("x5.id = k.a", "x5.id = k.id")
    for value in (
        f"k.c + {each(9, 'coalesce(x{n}.a, 0.5)', ' + ')} + coalesce(x10.b, x10.id)",
        f"least({each(10, 'x{n}.a', ', ')}, nullif(k.id, 1))",
    ):
        sql = f"SELECT k.id, {value} AS v FROM {source}"
        assert "_outcomes" in worlds.value("SELECT happi_sql_compile(%s)", sql)
        assert_same(answers(worlds, sql), expected(worlds, sql), sql)


def test_flags_of_many_independent_joins_can_be_counted(db):
    create_star(db, 20, 0.5)
    sql = f"SELECT {each(20, '(t{n}.id IS NOT NULL)::int', ' + ')} AS v FROM {star(20)}"
    found = dict(db.rows("SELECT answer -> 'v', prob FROM happi_sql(%s)", sql))
    assert found == pytest.approx({n: math.comb(20, n) / 2**20 for n in range(21)})


def random_expression(rng, depth, kind="number"):
    def number():
        return random_expression(rng, depth - 1)

    def truth():
        return random_expression(rng, depth - 1, "truth")

    column = f"x{rng.randrange(4)}.{rng.choice(['id', 'a'])}"
    if depth == 0:
        return column if kind == "number" else column + rng.choice([" IS NULL", " IS NOT NULL", " > 1", " IN (1, 3)"])
    if kind == "truth":
        return rng.choice([f"({truth()} OR {truth()} AND {truth()})", f"NOT ({truth()} AND {truth()})"])
    return rng.choice(
        [
            f"coalesce({number()}, {number()})",
            f"CASE WHEN {truth()} THEN {number()} WHEN {truth()} THEN 6 / nullif({number()}, 0) ELSE {number()} END",
            f"CASE {column} WHEN 1 THEN {number()} WHEN {number()} THEN -1 END",
            f"({number()} - {column} * {number()})",
            f"length({column} || '-' || {number()})",
            # These two operators are not strict.
            f"cardinality(ARRAY[{column}] || {number()})",
            f"({truth()})::int",
        ]
    )


def test_random_expressions_over_a_star(unexpanded):
    rng = random.Random(f"{FIRST_SEED} expressions")
    for number in range(12):
        if number % 6 == 0:
            sql_worlds.fill(unexpanded, rng)
        value, source = random_expression(rng, rng.choice([1, 2])), joins(3, "ON {own}.id = x0.a")
        sql = rng.choice(
            [
                f"SELECT x0.id, {value} AS v FROM {source}",
                f"SELECT x0.id FROM {source} WHERE {value} > 1",
                f"SELECT sum({value}) FROM {source}",
            ]
        )
        assert_same(answers(unexpanded, sql), expected(unexpanded, sql), sql)


@pytest.mark.parametrize("using", ["a", "a, b"])
def test_a_run_of_full_joins_with_using(unexpanded, using):
    unexpanded.run("""INSERT INTO r VALUES (1, 1, 2, 0.5), (2, NULL, 2, 0.7), (3, 2, NULL, 0.2), (4, 1, 2, 0.3);
                      INSERT INTO s VALUES ('x', 1, 2, 0.4), ('y', 2, NULL, 0.9);
                      INSERT INTO n VALUES (NULL, 2), (3, 3)""")
    sides = "(SELECT id, a, b FROM r) x", "(SELECT name, a, c AS b FROM s) y", "(SELECT 7 AS one, a, b FROM n) z"
    source = f"{sides[0]} FULL JOIN {sides[1]} USING ({using}) FULL JOIN {sides[2]} USING ({using})"
    # The last would divide by 0 in a row without any side.
    for shown in (f"{using}, id, name, z.a AS z", "a, name", "count(*)", "a, 6 / num_nonnulls(id, name, one) AS v"):
        sql = f"SELECT {shown} FROM {source}"
        assert_same(answers(unexpanded, sql), expected(unexpanded, sql), sql)


def test_a_trace_and_a_view_of_sure_matches_have_only_the_possible_answers(db):
    create_star(db, 20, 1)
    sql = f"SELECT {each(20, 't{n}.v AS v{n}', ', ')} FROM {star(20)}"
    whole = {f"v{n}": n for n in range(1, 21)}
    assert db.rows("SELECT answer, happi_prob(provenance) FROM happi_sql_trace(%s)", sql) == [(whole, 1)]
    create(db, sql)
    db.run("UPDATE t9 SET prob = 0.25")
    assert db.rows("SELECT v9, prob FROM v ORDER BY 1") == [(9, 0.25), (None, 0.75)]


def test_a_possible_answer_keeps_its_impossible_derivations(worlds):
    worlds.run("""INSERT INTO r VALUES (1, 1, 2, 1), (2, 2, 3, 0.5), (3, 3, 1, 0.5);
                  INSERT INTO s VALUES ('x', 1, 5, 1), ('y', 2, 5, 0), ('z', 3, 6, 0.5)""")
    source = "r x0 " + each(4, "LEFT JOIN s x{n} ON x{n}.a = (x0.id + {n}) % 4")
    sql = f"SELECT {each(3, 'x{n}.c AS c{n}', ', ')}, x4.c / 10 AS c4 FROM {source}"
    # In each trace, every fact gets the probability 0.4.
    traced = worlds.rows(
        """SELECT answer, happi_what_if(p, (SELECT jsonb_object_agg(fact, 0.4) FROM happi_facts(p)))
           FROM happi_sql_trace(%s) t (answer, p)""",
        sql,
    )
    possible = expected(worlds, sql)
    worlds.run("UPDATE r SET prob = 0.4; UPDATE s SET p = 0.4")
    changed = expected(worlds, sql)
    wanted = {answer: changed[answer] for answer, prob in possible.items() if prob}
    assert {key(answer): prob for answer, prob in traced} == pytest.approx(wanted)


def test_one_of_exponentially_many_answers_can_be_traced_but_not_all_listed(db):
    create_star(db, 20, 0.5)
    sql = f"SELECT {each(20, 't{n}.v AS v{n}', ', ')} FROM {star(20)}"
    one = Jsonb({f"v{n}": n if n % 2 else None for n in range(1, 21)})
    assert db.rows("SELECT happi_prob(provenance) FROM happi_sql_trace(%s, %s)", sql, one) == [(0.5**20,)]
    assert db.error("SELECT happi_sql_top(%s, 1)", sql).startswith("54000 the query's outer joins have too many")


def test_the_text_of_three_expanded_joins_is_not_costly_enough_for_jit(db):
    create_star(db, 3, 0.5)
    sql = f"SELECT {each(3, 't{n}.v AS v{n}', ', ')} FROM {star(3, on='ON t{n}.id = t0.v')}"
    (explained,) = db.value(f"EXPLAIN (FORMAT JSON) {db.value('SELECT happi_sql_compile(%s)', sql)}")
    assert explained["Plan"]["Total Cost"] < 100_000
