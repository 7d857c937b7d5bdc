"""Aggregates in a query: what the random queries cannot draw."""

import math
import random
from fractions import Fraction

import pytest

from tests.support.views import counters, problems


def table(db, rows, value="int"):
    db.run(f"CREATE TABLE t (id serial PRIMARY KEY, g int, x {value}, prob float8); SELECT happi_track('t')")
    with db.connection.cursor().copy("COPY t (g, x, prob) FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)


def distribution(db, sql, method="auto"):
    return dict(db.rows("SELECT answer ->> 'n', prob FROM happi_sql(%s, method => %s)", sql, method))


def test_small_probabilities_of_a_count_are_relatively_exact(db):
    table(db, [(1, 1, 0.25)] * 2000)
    found = distribution(db, "SELECT count(*) AS n FROM t")
    for count in (0, 100, 500, 1100):
        wanted = math.comb(2000, count) * Fraction(1, 4) ** count * Fraction(3, 4) ** (2000 - count)
        assert found[str(count)] == pytest.approx(float(wanted), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "aggregates",
    [
        "sum(x)",
        "count(x)",
        "count(*) FILTER (WHERE x > 0)",
        "sum(x * 2.5)",
        "avg(x)",
        "ARRAY[sum(x), count(*), max(g)]",
    ],
)
def test_the_kernel_adds_up_as_the_worlds_do(db, aggregates):
    table(db, [(1, x, 0.1 + n / 15) for n, x in enumerate([2, -4, 0, None, 6, 2, -2, 8, 0, 4, None, 10])])
    for sql in (f"SELECT {aggregates} AS n FROM t", f"SELECT {aggregates} AS n FROM t WHERE x IS NOT NULL"):
        assert distribution(db, sql) == pytest.approx(distribution(db, sql, "worlds"), abs=1e-12)


def test_sums_of_decimals_are_exact(db):
    table(db, [(1, "0.1", 0.5), (1, "0.2", 0.5), (1, "0.3", 0.5)], "numeric")
    assert distribution(db, "SELECT sum(x) AS n FROM t")["0.3"] == 0.25
    assert distribution(db, "SELECT 1 AS n FROM t HAVING sum(x) = 0.3") == {"1": 0.25}
    assert distribution(db, "SELECT 1 AS n FROM t HAVING sum(x) > 0.25") == {"1": 0.625}


def test_too_many_values_are_refused_but_can_be_sampled(db):
    rng = random.Random(1)
    table(db, [(1, rng.randrange(10**9), 0.5) for _ in range(200)])
    error = db.error("SELECT happi_sql('SELECT sum(x) FROM t')")
    assert error.startswith("54000") and "100000 possible values" in error and "HAVING" in error
    half = db.value("SELECT sum(x) / 2 FROM t")
    for sql in (f"SELECT FROM t HAVING sum(x) > {half}", f"SELECT WHERE (SELECT sum(x) FROM t) > {half}"):
        ((low, high),) = db.rows("SELECT prob_low, prob_high FROM happi_sql(%s, method => 'sample')", sql)
        assert 0.45 < low < 0.5 < high < 0.55


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("SELECT (SAMPLE(?o) AS ?n) { ?s ?p ?o }", "aggregate SAMPLE"),
        ("SELECT ?s { ?s ?p ?o } GROUP BY ?s HAVING (GROUP_CONCAT(?o))", "aggregate GROUP_CONCAT"),
    ],
)
def test_other_aggregates_are_refused_by_name(flights, query, named):
    error = flights.error("SELECT happi_query(%s)", query)
    assert error.startswith("0A000") and named in error


def test_a_hard_count_gets_an_error_or_bounds_or_a_sample(db):
    table(db, [(n % 7, n % 11, 0.3) for n in range(70)])
    db.run("SET happi.answer_timeout = '30ms'")
    pairs = "FROM t a JOIN t b ON a.g = b.g OR a.x = b.x"
    assert "'sample'" in db.error("SELECT happi_sql(%s)", f"SELECT count(*) {pairs}")
    sql = f"SELECT WHERE (SELECT count(*) {pairs}) > 100"
    ((low, high),) = db.rows("SELECT prob_low, prob_high FROM happi_sql(%s)", sql)
    assert low < db.value("SELECT prob FROM happi_sql(%s, method => 'sample')", sql) < high
    mean = sum(int(n) * prob for n, prob in distribution(db, f"SELECT count(*) AS n {pairs}", "sample").items())
    assert mean == pytest.approx(
        db.value("SELECT answer -> 'count' FROM happi_sql_expected(%s)", f"SELECT count(*) {pairs}"), 0.02
    )


def test_other_aggregates_need_certain_rows(db):
    table(db, [(1, 1, 0.5)])
    assert db.error("SELECT happi_sql('SELECT stddev(x) FROM t')").startswith("0A000 the aggregate stddev()")
    assert distribution(db, "SELECT (SELECT string_agg(v, '') FROM unnest('{a,b}'::text[]) v) AS n FROM t") == {
        "ab": 0.5
    }


def test_a_view_redoes_only_the_groups_that_a_change_touches(db):
    table(db, [(n // 2, 1, 0.5) for n in range(2000)])
    db.run("SELECT happi_create_sql_view('v', 'SELECT g FROM t GROUP BY g HAVING count(*) >= 2')")
    before = db.rows("SELECT g, xmin::text FROM v WHERE g > 1 ORDER BY g")
    db.run("INSERT INTO t (g, prob) VALUES (0, 0.5); DELETE FROM t WHERE id = 3")
    assert db.rows("SELECT g, prob FROM v WHERE g < 3 ORDER BY g") == [(0, 0.5), (2, 0.25)]
    assert db.rows("SELECT g, xmin::text FROM v WHERE g > 1 ORDER BY g") == before
    assert "rebuilds" not in counters(db, "v") and problems(db) == []


def test_both_sides_of_an_alternative_path_count(db):
    db.graph([("a", "p", "b", 1), ("a", "q", "b", 1), ("a", "q", "b", 0.5)])
    assert db.rows("SELECT * FROM happi_expected('SELECT (COUNT(*) AS ?n) { ?s :p|:q ?o }')") == [({"n": 2}, 1)]


def test_an_aggregate_is_explained(db):
    table(db, [(1, 1, 0.5), (1, 1, 0.4), (1, 1, 0.2)])
    (row,) = db.rows("""SELECT happi_formula(provenance), happi_what_if(provenance, '{"3": 1}'),
                               (SELECT influence FROM happi_influence(provenance) WHERE fact = 3)
                        FROM happi_sql_trace('SELECT FROM t HAVING count(*) > 1')""")
    assert row == ("[add(e1: 1, e2: 1, e3: 1) ≥ 2]", 0.7, 0.5)


@pytest.mark.parametrize(
    ("sql", "wanted"),
    [
        (
            "SELECT count(*)::float8 / (SELECT count(*) FROM t) AS n FROM t WHERE id = 1 GROUP BY g",
            {"1": 0.25, "0.5": 0.25},
        ),
        ("SELECT 2 / c.n AS n FROM t, (SELECT count(*) AS n FROM t) c", {"2": 0.5, "1": 0.25}),
        ("SELECT sum(x) >= 1 AS n FROM t GROUP BY g", {"true": 0.25, "false": 0.5}),
        ("SELECT sum((SELECT 3)) + abs((SELECT 1)) AS n FROM t GROUP BY g", {"4": 0.5, "7": 0.25}),
        ("SELECT ((SELECT count(*) FROM t)) > 1 AS n", {"true": 0.25, "false": 0.75}),
        (
            "SELECT abs(generate_series(1, id)) AS n FROM t GROUP BY generate_series(1, id) HAVING count(*) > 1",
            {"1": 0.25},
        ),
    ],
)
def test_expressions_around_aggregates(db, sql, wanted):
    table(db, [(1, 1 / 7, 0.5), (1, 6 / 7, 0.5)], "float8")
    assert distribution(db, sql) == wanted == distribution(db, sql, "compile")


def test_extreme_numbers(db):
    table(db, [(1, "5e-251", 0.5), (2, "1e4400", 0.5)], "numeric")
    assert (
        db.value("SELECT (answer -> 'avg')::float8 FROM happi_sql_expected('SELECT avg(x) FROM t WHERE g = 1')")
        == 5e-251
    )
    assert db.error("SELECT happi_sql('SELECT sum(x) FROM t')").startswith(
        "22023 an aggregate over uncertain rows cannot take"
    )


def test_a_subquery_with_too_many_values_can_be_sampled(db):
    rng = random.Random(1)
    table(db, [(1, rng.randrange(10**6), 0.5) for _ in range(30)])
    db.run("SET happi.samples = 1000")
    tests = "WHERE (SELECT avg(x) FROM t) > 500000", "FROM t HAVING avg(x) > 500000"
    inner, outer = (distribution(db, f"SELECT 1 AS n {test}", "sample") for test in tests)
    assert inner == outer and 0.01 < inner["1"] < 0.99


def test_sparql_extremes_are_errors_with_an_unbound_value(db):
    db.graph([("a", "p", "1", 0.5), ("b", "q", "2", 0.4)])
    query = "SELECT (MAX(?o) AS ?n) { { ?s :p ?o } UNION { ?s :q ?other } }"
    assert db.terms(query) == {("1",): 0.3, (): 0.7}


def test_nan_is_one_block_whatever_its_sign(db):
    table(db, [(1, "NaN", 0.5), (1, "-NaN", 0.3)], "float8")
    db.run("SELECT happi_correlate('t', '{x}')")
    assert distribution(db, "SELECT count(*) AS n FROM t") == {"0": 0.2, "1": 0.8}
