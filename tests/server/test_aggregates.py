import pytest
from hypothesis import given

from tests.support import oracle
from tests.support.strategies import provenances

PROB = "happi_prob(ARRAY[id], ARRAY[prob])"


def test_aggregates_agree_with_possible_worlds(db):
    db.graph([])

    @given(provenances())
    def check(provenance):
        db.run("DELETE FROM triples")
        db.run(
            "INSERT INTO triples SELECT id, 's', 'p', 'o', p FROM unnest(%s::int8[], %s::float8[]) f (id, p)",
            list(provenance.probs),
            list(provenance.probs.values()),
        )
        ((prob, evaluated),) = db.rows(
            """SELECT happi_prob(ids, ARRAY(SELECT prob FROM unnest(ids) WITH ORDINALITY u (id, n)
                                            JOIN triples USING (id) ORDER BY n)), happi_eval(happi_poly(ids))
               FROM (SELECT unnest(%s::text[])::int8[] AS ids) d""",
            ["{" + ",".join(map(str, derivation)) + "}" for derivation in provenance.derivations],
        )
        expected = pytest.approx(oracle.probability(provenance.derivations, provenance.probs), rel=1e-9, abs=0)
        assert prob == expected and evaluated == expected

    check()


def test_filter_having_distinct_and_grouping_sets(flights):
    assert flights.value(f"SELECT {PROB} FILTER (WHERE subject = 'SIN') FROM triples") == 0.94
    assert flights.rows(f"SELECT subject FROM triples GROUP BY 1 HAVING {PROB} > 0.93") == [("SIN",)]
    assert flights.value("SELECT happi_prob(DISTINCT ARRAY[id], ARRAY[prob]) FROM triples WHERE id < 3") == 0.94
    assert flights.rows(f"SELECT subject, {PROB} FROM triples GROUP BY ROLLUP (1) ORDER BY 1") == [
        ("DEL", 0.6),
        ("MUN", 0.92),
        ("SIN", 0.94),
        (None, 0.99808),
    ]


def test_windows(flights):
    assert flights.rows(
        f"""SELECT {PROB} OVER (ORDER BY id), happi_poly(ARRAY[id]) OVER (ORDER BY id ROWS 1 PRECEDING)
            FROM triples WHERE id <= 3 ORDER BY id"""
    ) == [(0.8, "e1"), (0.94, "e1 + e2 - e1*e2"), (0.976, "e2 + e3 - e2*e3")]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("ARRAY[1, 2], ARRAY[0.5, 0.5]", 0.25),
        ("ARRAY[1, 1]::int2[], ARRAY[0.5, 0.5]::real[]", 0.5),
        ("ARRAY[1], ARRAY[1]", 1),
        ("ARRAY[1, 2], '{0.5, 0.25}'", 0.125),
        ("ARRAY[9223372036854775807, 9223372036854775806], ARRAY[0.5, 0.5]", 0.25),
        ("'{}'::int[], '{}'::float8[]", 1),
        ("NULL::int[], ARRAY[0.5]", 0),
        ("ARRAY[1], NULL", 0),
    ],
)
def test_argument_types(db, arguments, expected):
    assert db.value(f"SELECT happi_prob({arguments})") == expected


def test_no_rows(flights):
    assert flights.rows(f"SELECT {PROB}, happi_poly(ARRAY[id]) FROM triples WHERE false") == [(0, "0")]
    assert flights.value("SELECT happi_poly(NULL::int[])") == "0"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("happi_prob(ARRAY[1, NULL], ARRAY[0.5, 0.5])", "22004 a derivation has a NULL"),
        ("happi_poly(ARRAY[1, NULL])", "22004 a derivation has a NULL"),
        ("happi_prob(ARRAY[1], ARRAY[NULL::real])", "22004 fact 1 has a NULL probability"),
        ("happi_prob(ARRAY[1, 2], ARRAY[0.5])", "22023 a derivation has 2 ids but 1"),
        ("happi_prob(ARRAY[1, 1], ARRAY[0.5, 0.6])", "22023 fact 1 has two probabilities"),
        ("happi_prob(ARRAY[1], ARRAY[1.5])", "22023 fact 1 has probability 1.5"),
        ("happi_prob(ARRAY[1], ARRAY['NaN'::real])", "22023 fact 1 has probability nan"),
        ("happi_prob(ARRAY[0.5], ARRAY[1])", "22023 the ids of facts must be integers"),
        ("happi_prob(ARRAY[1])", "22023 the aggregate takes two arrays"),
        ("happi_prob(ARRAY[1], '\\x0000')", "22P02"),
        ("happi_poly(ARRAY[[1], [2]])", "22023 ids and probabilities must be one-dimensional"),
        ("happi_plus('e1', 'x')", "22P02 'x' is not a flat polynomial"),
        ("happi_poly(ARRAY[n]) FROM generate_series(1, 30) n", "54000 the flat polynomial has more than"),
    ],
)
def test_bad_input(db, call, message):
    assert db.error(f"SELECT {call}").startswith(message)


def test_polynomial_operations(flights):
    assert flights.value("SELECT happi_times(happi_plus('e2', 'e1'), 'e3')") == "e1*e3 + e2*e3 - e1*e2*e3"
    assert flights.value("SELECT happi_times('e1*e2', 'e2*e3')") == "e1*e2*e3"
    flights.run("UPDATE triples SET prob = 0.6 WHERE id = 2")
    assert flights.value("SELECT happi_eval('e1*e3 + e2*e3 - e1*e2*e3', 'triples')") == 0.552


def test_a_large_group(db):
    prob = db.value("SELECT happi_prob(ARRAY[0, n], ARRAY[0.5, 1e-5]) FROM generate_series(1, 50000) n")
    assert prob == pytest.approx(0.5 * (1 - (1 - 1e-5) ** 50000), rel=1e-9)


@pytest.mark.parametrize("call", ["happi_prob({}, {})", "happi_poly({})", "happi_provenance({}, {})"])
def test_few_groups_are_hashed_together_when_their_number_is_underestimated(db, call):
    """PostgreSQL takes quadratic time in the groups of one batch."""
    groups, aggregate = 3000, call.format("ARRAY[n]", "ARRAY[0.5]")
    db.run("SET work_mem = '256MB'; SET enable_sort = off")
    query = f"SELECT {aggregate} FROM generate_series(1, {groups}) n GROUP BY n + 1"
    plan = db.value(f"EXPLAIN (ANALYZE, FORMAT JSON) {query}")[0]["Plan"]
    assert plan["Plan Rows"] < groups / 10
    assert groups / plan["HashAgg Batches"] < 100
