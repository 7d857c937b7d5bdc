"""Aggregates come out as PostgreSQL's do, to the last bit. Floats are listed in ascending order, as happi adds them."""

import pytest

from tests.support import typed_worlds
from tests.support.typed_worlds import answers, assert_right, assert_right_every_way, assert_view_is_right

SPELLED = """SELECT sum(x)::text AS s, avg(x)::text AS a, sum(DISTINCT x) FILTER (WHERE id > 0)::text AS d,
                    pg_typeof(sum(x))::text || pg_typeof(avg(x))::text AS types FROM w"""
ABOVE_AVERAGE = "SELECT id FROM w WHERE x > (SELECT avg(x) FROM w)"


@pytest.mark.parametrize(
    ("type_name", "values"),
    [
        ("real", ["0.1", "0.1", "0.1", "0.2", "0.7"]),
        ("real", ["1", "1", "16777216", None]),
        ("float8", ["-0.3", "0.1", "0.1", "0.1", "0.2"]),
        ("float8", ["-Infinity", "-0", "0.5", "Infinity", "NaN"]),
        ("float8", ["1e-300", "1", "1e150"]),
        ("numeric", ["1", "2.50", "0.333333333333333333333", "100000000000000000001"]),
        ("numeric", ["-Infinity", "1.5", "Infinity", "NaN"]),
        ("bigint", ["9223372036854775807", "9223372036854775806", "-1"]),
        ("smallint", ["32767", "32767", "1"]),
    ],
)
def test_sums_and_averages(db, type_name, values):
    typed_worlds.create(db, type_name, values)
    assert_right(db, SPELLED)
    assert_right(db, ABOVE_AVERAGE)
    assert db.notices == []


@pytest.mark.parametrize("type_name", ["real", "float8"])
def test_comparisons_of_floats(db, type_name):
    typed_worlds.create(db, type_name, ["0.1", "0.2", "0.3", "0.4"])
    assert_right_every_way(db, "SELECT sum(x) = 0.3 AS a, sum(x) > 0.6 AS b, 1 <= sum(x) AS c FROM w")
    assert_right(db, "SELECT sum(x ORDER BY g DESC, id DESC)::text AS s FROM w")
    writes = "INSERT INTO w VALUES (4, 0, 0.7, 0.5)", "DELETE FROM w WHERE id = 4"
    assert_view_is_right(db, "SELECT g FROM w GROUP BY g HAVING sum(x) > 0.6", *writes)


def test_one_real_is_not_above_its_own_average(db):
    typed_worlds.create(db, "real", ["0.1"])
    assert answers(db, ABOVE_AVERAGE) == {}


def test_many_rows_round_as_in_postgresql_where_no_order_matters(db):
    typed_worlds.create(db, "float8", [])
    db.run("INSERT INTO w SELECT n, 0, 0.1, 0.5 FROM generate_series(1, 200) n")
    wanted = db.rows("SELECT jsonb_build_object('s', sum(x) OVER (ORDER BY id))::text FROM w")
    assert answers(db, "SELECT sum(x) AS s FROM w GROUP BY g").keys() == {text for (text,) in wanted}
    # Reals are averaged as doubles, which hold their sums exactly.
    db.run("ALTER TABLE w ALTER x TYPE real; DELETE FROM w WHERE id > 20; UPDATE w SET x = id / 10.0, prob = 1")
    average = db.value("SELECT jsonb_build_object('a', avg(x))::text FROM w")
    assert answers(db, "SELECT avg(x) AS a FROM w") == {average: 1} and db.notices == []


def test_a_sum_that_cannot_follow_each_rounding_warns(db):
    typed_worlds.create(db, "float8", [])
    db.run("INSERT INTO w SELECT n, n % 2, n / 100.0, 0.5 FROM generate_series(1, 200) n")
    rough = answers(db, "SELECT g FROM w GROUP BY g HAVING sum(x) > 50.005")
    (warning,) = db.notices
    assert warning.startswith("WARNING: a sum or an average of floats") and "sum(x::numeric)" in warning
    assert rough == pytest.approx(answers(db, "SELECT g FROM w GROUP BY g HAVING sum(x::numeric) > 50.005"))
    assert len(db.notices) == 1


@pytest.mark.parametrize(("type_name", "value"), [("real", "3e38"), ("float8", "1e308")])
def test_an_overflow_is_an_error_only_if_a_world_has_it(db, type_name, value):
    typed_worlds.create(db, type_name, [value, value])
    assert db.error("SELECT happi_sql('SELECT sum(x) FROM w')").startswith("22003")
    db.run("SELECT happi_correlate('w', '{x}')")
    assert sorted(answers(db, "SELECT sum(x) FROM w").values()) == [0.47, 0.53]


@pytest.mark.parametrize(
    ("type_name", "values"),
    [
        ("numeric", ["1.0", "1.00", "2"]),
        ("interval", ["1 day", "24 hours", "1 hour"]),
        ("text COLLATE blind", ["a", "A", "b"]),
        ('varchar(3) COLLATE "en-x-icu"', ["a", "B", "c"]),
    ],
)
def test_an_extreme_is_a_value_that_its_world_has(db, type_name, values):
    db.run("CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
    typed_worlds.create(db, type_name, values)
    assert_right(db, "SELECT min(x) = max(x) AS same, max(x) > (SELECT min(x) FROM w WHERE g = 0) AS b FROM w")
    for name in ("min", "max"):
        is_present = (
            f"""EXISTS (SELECT FROM w WHERE x::text COLLATE "C" = (SELECT {name}(x)::text COLLATE "C" FROM w))"""
        )
        assert_right(db, f"SELECT {is_present} AS is_present")


def test_sparql_adds_as_xpath_does(db):
    def sums(*objects):
        db.refill([("s", "p", each, 1) for each in objects])
        ((total, mean),) = db.terms("SELECT (SUM(?o) AS ?a) (AVG(?o) AS ?b) { ?s :p ?o }")
        return total.split('"')[1], mean.split('"')[1]

    def double(text):
        return f'"{text}"^^<http://www.w3.org/2001/XMLSchema#double>'

    db.graph([])
    assert sums(double("0.1"), double("0.2")) == (repr(0.1 + 0.2), repr((0.1 + 0.2) / 2))
    assert sums("0.1", double("0.2")) == (repr(0.1 + 0.2), repr((0.1 + 0.2) / 2))
    assert sums("0.1", "0.2") == ("0.3", "0.15")
    assert sums("1", double("INF")) == ("INF", "INF")
    assert sums(double("-INF"), double("INF")) == ("NaN", "NaN")
    assert sums(double("1e308"), double("1.5e308")) == ("INF", "INF")


def test_text_that_version_0_2_0_compiled_keeps_its_decimal_sums(db):
    derivations = "string_agg(int8send(n) || float8send(0.5) || int8send(0) || float8send(-1), '')"
    request = '["exactly", true, [["sum", 0, null, null, 53]], []]'
    rows = db.rows(
        f"""SELECT aggregates[1]::numeric::text, prob FROM unnest((
                SELECT happi._outcomes({derivations}, NULL, array_agg(ARRAY['0.' || n]), %s)
                FROM generate_series(1, 2) n))""",
        request,
    )
    assert dict(rows) == {None: 0.25, "0.1": 0.25, "0.2": 0.25, "0.3": 0.25}


def test_rows_are_compared_with_a_subquery_of_several_aggregates(db):
    typed_worlds.create(db, "int", [2, None, 1])
    extremes = "(SELECT min(id), max(x) FROM w)"
    assert_right_every_way(db, f"SELECT id FROM w WHERE (id, x) = {extremes}")
    for test in (
        f"(id, x) <> {extremes}",
        f"ROW(g, x) < {extremes}",
        f"(id, x) OPERATOR(pg_catalog.>=) {extremes}",
        "ROW(x) = (SELECT max(x) FROM w)",
        "(0, x) = (SELECT 0, sum(x) FROM w i WHERE i.g = w.g)",
        "(id, x) IS DISTINCT FROM (SELECT (min(id), max(x)) FROM w)",
    ):
        assert_right(db, f"SELECT id, {test} AS holds FROM w")


@pytest.mark.parametrize(
    "quotient",
    ["6 / -n", "6 / (n / 3.0)::int", "6 / n ^ 0", "6 % CASE WHEN n > 5 THEN 1 ELSE n END", "point(2, 2) / point(n, 1)"],
)
def test_a_divisor_is_0_only_in_outcomes_that_no_world_has(db, quotient):
    typed_worlds.create(db, "int", [1, 2])
    assert_right(db, f"SELECT ({quotient})::text AS q FROM w, (SELECT 2 * count(*) AS n FROM w) c")
