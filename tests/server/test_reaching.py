"""Paths and WITH RECURSIVE on cyclic graphs, as networks and not as lists of paths."""

import random
from itertools import permutations

import pytest

from tests.support import oracle, queries, sql_worlds
from tests.support.database import happi
from tests.support.sql_worlds import FIRST_SEED
from tests.support.strategies import NODES
from tests.support.views import problems

CLIQUE = [(f"n{a}", "p", f"n{b}", 0.2) for a, b in permutations(range(10), 2)]
FROM_N0 = "WITH RECURSIVE r (n) AS (SELECT 'n0' UNION SELECT object FROM r JOIN triples ON subject = n) SELECT n FROM r"


def assert_bounded(rows, wanted, context):
    """Returns how many are exact."""
    assert wanted.keys() <= {answer for answer, *_ in rows} | {a for a, prob in wanted.items() if prob < 1e-9}, context
    for answer, prob, low, high in rows:
        assert low - 1e-9 <= wanted.get(answer, 0) <= high + 1e-9 and low <= prob <= high, (context, answer)
    return sum(low == high for _, _, low, high in rows)


@pytest.mark.both_hosts
def test_random_paths(db):
    db.graph([])
    db.run("SET happi.shortcuts_off = 'path_lists'")
    maker, rng = queries.QueryMaker(f"{FIRST_SEED} paths"), random.Random(FIRST_SEED)
    nodes, exact, total = [*NODES, "<x:d>"], 0, 0
    for number in range(90):
        facts = [(rng.choice(nodes), maker.predicate(), rng.choice(nodes), rng.randint(1, 9) / 10) for _ in range(7)]
        start, end = maker.pick("?a", "?a", NODES[0]), maker.pick("?b", "?b", "?a", NODES[1])
        step = maker.path(maker.pick(0, 1, 2), may_be_empty=start[0] == end[0] == "?")
        path, other = f"{start} ({step})+ {end} .", maker.triple()
        pattern = maker.pick(path, path, f"{other} {path}", f"{other} FILTER NOT EXISTS {{ {path} }}")
        query = f"{maker.pick('SELECT *', 'SELECT ?b', 'ASK')} {{ {pattern} }}"
        db.refill(facts)
        wanted = oracle.sparql_answers(query, facts)
        db.run("SET happi.total_timeout = %s" % ("'1us'" if number % 3 == 0 else 0))
        rows = db.sparql_rows(query)
        exact += assert_bounded([(tuple(sorted(a.items())), *rest) for a, *rest in rows], wanted, (query, facts))
        total += len(rows)
        db.run("RESET happi.total_timeout")
        traced = db.traced_rows(query, "triples", "worlds")
        found = {tuple(sorted(answer.items())): prob for answer, prob in traced if prob}
        oracle.assert_same(found, wanted, relative=False)
    assert exact > total / 2 > 30


STEPS = [
    "SELECT e.b, w.b FROM w JOIN r e ON e.a = w.a",
    "SELECT s.c::int, w.b FROM w, s WHERE s.a = w.a AND NOT EXISTS (SELECT FROM t WHERE t.b = s.c)",
    "SELECT e.b, w.b + 1 FROM w LEFT JOIN r e USING (a) WHERE w.b < 3",
    "SELECT y, w.b FROM w JOIN (SELECT a, b FROM r UNION SELECT b, a FROM r UNION TABLE n) e (a, y) USING (a)",
    "SELECT k.c, w.a FROM w JOIN k USING (a) WHERE w.b IN (SELECT b FROM t)",
    "(WITH z AS (TABLE w), e AS (TABLE r) SELECT e.a, e.b FROM z JOIN e ON e.a = z.b)",
]
FIRSTS = ["SELECT 1, 1", "SELECT a, b FROM r", "SELECT b, 1 FROM t", "VALUES (1, 2), (2, NULL)"]
USES = [
    "SELECT * FROM w",
    "SELECT w.a FROM w JOIN r USING (b)",
    "SELECT id FROM r WHERE a NOT IN (SELECT a FROM w WHERE a > 1)",
    "SELECT count(*) FROM w",
]


@pytest.mark.both_hosts
def test_random_recursion(db):
    sql_worlds.create(db)
    rng = random.Random(f"{FIRST_SEED} recursion")
    for number in range(30):
        if number % 3 == 0:
            sql_worlds.fill(db, rng, dependent=number > 15)
        sql = f"WITH RECURSIVE w (a, b) AS ({rng.choice(FIRSTS)} UNION {rng.choice(STEPS)}) {rng.choice(USES)}"
        wanted = sql_worlds.expected(db, sql)
        sql_worlds.assert_same(sql_worlds.answers(db, sql), wanted, sql)
        db.run("SET happi.shortcuts_off = 'path_lists'")
        assert_bounded([(sql_worlds.key(a), *rest) for a, *rest in db.sql_rows(sql)], wanted, sql)
        traced = db.traced_rows(sql, method="worlds")
        sql_worlds.assert_same({sql_worlds.key(answer): prob for answer, prob in traced if prob}, wanted, sql)
        db.run("RESET happi.shortcuts_off")
    db.run("DROP SCHEMA worlds CASCADE")


@pytest.mark.parametrize(
    ("step", "named"),
    [
        ("UNION SELECT m FROM (SELECT max(n) AS m FROM (TABLE r) x) y, triples", "aggregate"),
        ("UNION (SELECT n FROM r UNION SELECT object FROM triples)", "does not follow an earlier row"),
        ("UNION SELECT object FROM (SELECT n FROM r LIMIT 1) x JOIN triples ON subject = n", "LIMIT"),
        (
            "UNION (WITH z AS (TABLE r) SELECT object FROM z a, z b, triples WHERE (a.n, b.n) = (subject, object))",
            "twice",
        ),
        (
            "UNION (WITH z AS (TABLE r), y AS (TABLE z) SELECT object FROM z JOIN triples ON subject = n"
            " WHERE NOT EXISTS (SELECT FROM y WHERE n = object))",
            "twice",
        ),
    ],
)
def test_other_recursion_is_refused_by_name(flights, step, named):
    error = flights.error("SELECT happi_sql(%s)", f"WITH RECURSIVE r (n) AS (SELECT 'SIN' {step}) TABLE r")
    assert error.startswith("0A000") and named in error


@pytest.mark.parametrize(
    ("union", "values", "shown", "wanted"),
    [
        *(
            (u, "interval '1 mon', '30 days'", "date '2024-01-01' + v", "2024-02-01 00:00:00|2024-01-31 00:00:00")
            for u in ("", "ALL")
        ),
        ("ALL", "1.0, 1.00", "v", "1.0|1.00"),
        ("ALL", "json '[1]', '[ 1]'", "v", "[1]|[ 1]"),
        ("ALL", "box '(1,2),(0,0)', '(2,1),(0,0)'", "v", "(1,2),(0,0)|(2,1),(0,0)"),
    ],
)
def test_equal_values_that_look_different_stay_apart(db, union, values, shown, wanted):
    db.graph([("a", "p", "1", 0.3), ("a", "p", "2", 0.6)])
    sql = f"""WITH RECURSIVE r (n, v) AS (SELECT 'a', (ARRAY[{values}])[1] UNION {union}
              SELECT 'b', (ARRAY[{values}])[object::int] FROM r JOIN triples ON subject = n)
              SELECT ({shown})::text AS v FROM r WHERE n = 'b'"""
    found = dict(db.rows("SELECT answer ->> 'v', prob FROM happi_sql(%s)", sql))
    assert found == dict(zip(wanted.split("|"), (0.3, 0.6), strict=True))


@pytest.fixture
def clique(db):
    db.graph(CLIQUE)
    return db, float(oracle.across_a_clique(10, 0.2))


def test_a_clique_by_every_way_in(clique):
    db, wanted = clique
    assert db.value("SELECT happi_prob('ASK { :n1 :p+ :n2 }')") == pytest.approx(wanted, rel=1e-9)
    assert db.terms("SELECT ?a ?b { ?a :p+ ?b }")["n3", "n4"] == pytest.approx(wanted, rel=1e-9)
    assert db.terms("SELECT ?a { VALUES ?a { :n3 } ?a :p* :n4 }") == pytest.approx({("n3",): wanted}, rel=1e-9)
    assert db.value("SELECT happi_prob('ASK { :n1 :p ?b . ?b :p* :n2 }')") == pytest.approx(wanted, rel=1e-9)
    assert db.value("SELECT happi_prob('ASK { FILTER NOT EXISTS { :n1 :p+ :n2 } }')") == pytest.approx(1 - wanted)
    assert sql_worlds.answers(db, FROM_N0)['{"n": "n5"}'] == pytest.approx(wanted, rel=1e-9)
    assert db.value("SELECT happi_prob('ASK { :n1 :p+ :n2 }', method => 'sample')") == pytest.approx(wanted, abs=0.02)
    expected = db.value(
        "SELECT answer FROM happi_sql_expected(%s)", FROM_N0.replace("SELECT n FROM r", "SELECT count(*) FROM r")
    )
    assert expected["count"] == pytest.approx(1 + 9 * wanted)
    db.run("UPDATE triples SET prob = 0.9 WHERE subject = 'n0' AND object = 'n7'")
    assert db.value("SELECT answer FROM happi_top('SELECT ?b { :n0 :p+ ?b }', 1)") == {"b": "n7"}


def test_a_clique_is_exact_however_its_paths_are_spelled(clique):
    db, wanted = clique
    of_edges = """WITH RECURSIVE r AS (SELECT * FROM triples WHERE subject = 'n1'
                  UNION SELECT e.* FROM r JOIN triples e ON e.subject = r.object) SELECT FROM r WHERE object = 'n2'"""
    for call in (
        ("happi_sql(%s)", of_edges),
        *(("happi_query(%s)", f"ASK {{ :n1 {path} :n2 }}") for path in (":p*/:p", ":p/:p*", "((:p)+)+")),
    ):
        assert db.rows(f"SELECT prob_low, prob_high FROM {call[0]}", call[1]) == [pytest.approx((wanted, wanted))]


def test_ends_in_different_pieces_are_exact(clique):
    db, across = clique
    db.insert(
        [
            (s.replace("n", "m").replace("m0", "n0"), p, o.replace("n", "m").replace("m0", "n0"), w)
            for s, p, o, w in CLIQUE
        ]
    )
    cycle = db.value("SELECT happi_prob('ASK { :n1 :p+ :n1 }')")
    wanted = {
        "VALUES ?x { :n1 :m1 } :n0 :p+ ?x": 1 - (1 - across) ** 2,
        "VALUES ?x { :n1 :m1 } ?x :p+ :n0": 1 - (1 - across) ** 2,
        # No cycle through n1 needs the other piece.
        ":n0 :p+ :n0": 1 - (1 - cycle) ** 2,
    }
    for pattern, prob in wanted.items():
        found = db.rows("SELECT prob_low, prob_high FROM happi_query(%s)", f"ASK {{ {pattern} }}")
        assert found == [pytest.approx((prob, prob))], pattern


def test_one_set_of_worlds_serves_all_answers(db):
    db.graph([*CLIQUE, ("n9", "p", "far", 1)])
    found = dict(
        db.rows("SELECT answer ->> 'b', prob FROM happi_query('SELECT ?b { :n0 :p+ ?b }', method => 'sample')")
    )
    assert found["far"] == found["n9"] != found["n8"]


@pytest.mark.parametrize("language", ["sparql", "sql"])
def test_a_view_follows_a_network_that_grows_dense(db, language):
    db.graph(CLIQUE[:3])
    creating = "happi_create_view('v', %s)" if language == "sparql" else "happi_create_sql_view('v', %s)"
    db.run(f"SELECT {creating}", "SELECT ?n { :n0 :p* ?n }" if language == "sparql" else FROM_N0)
    db.insert(CLIQUE[3:])
    db.run("UPDATE triples SET prob = 0.1")
    wanted = pytest.approx(float(oracle.across_a_clique(10, 0.1)), rel=1e-9)
    assert db.value("SELECT prob FROM v WHERE n = 'n5'") == wanted and problems(db) == []
    assert db.value("SELECT happi_prob(provenance) FROM happi_trace_view('v') WHERE answer ->> 'n' = 'n5'") == wanted
    (without,) = db.rows("SELECT answer ->> 'n', prob_without FROM happi_impact('v', 5) LIMIT 1")
    db.run("DELETE FROM triples WHERE id = 5")
    assert without == ("n5", pytest.approx(db.value("SELECT prob FROM v WHERE n = 'n5'")))


def test_explain_shows_the_likeliest_paths_and_the_edges_that_matter(db):
    db.graph([*((f"n{a}", "p", f"n{b}", 0.1) for a, b in permutations(range(20), 2)), ("n1", "p", "far", 0.5)])
    done = happi("explain", "--dsn", db.dsn, "--graph", "scratch.triples", "ASK { :n0 :p+ :far }")
    lines = done.stdout.splitlines()
    assert lines[1].startswith("Probability: between") and "estimates" in lines[2], done.stderr
    assert lines[5].split()[:4] == ["0.05", "n0", "p", "n1"]
    assert lines[next(n for n, line in enumerate(lines) if line.startswith("---")) + 1].split()[-3:] == [
        "n1",
        "p",
        "far",
    ]
