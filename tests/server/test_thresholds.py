"""A threshold keeps an answer that one derivation carries, and says how many straddling answers it left out."""

import itertools
import re

import pytest

from tests.support.database import happi

# Any answer that the kernel does not solve at once then has only its cheap bounds.
NO_TIME = "SET happi.total_timeout = '1us'"
RECURSION = """WITH RECURSIVE r (n) AS (SELECT 'a' UNION SELECT object FROM r JOIN triples ON subject = n)
               SELECT n FROM r WHERE n = 'c'"""
ROOTS = "SELECT ?g { ?a ?g ?b . ?b ?g ?c . ?c ?g ?a . ?a <first> ?g }"
ROOTS_IN_SQL = """SELECT x.predicate AS g FROM triples x, triples y, triples z, triples f
                  WHERE (x.object, y.object, z.object, f.subject) = (y.subject, z.subject, x.subject, x.subject)
                    AND (y.predicate, z.predicate, f.object) = (x.predicate, x.predicate, x.predicate)"""


def counts(db):
    """Of the warnings since the last call."""
    found = [int(m[1]) for notice in db.notices if (m := re.search(r"^WARNING: .* left out (\d+) answer", notice))]
    db.notices.clear()
    return found


@pytest.fixture
def paths(db):
    """One path of 0.25 from a to c, and very many that add next to nothing."""
    dense = [(x, "to", y, 1e-4) for x, y in itertools.permutations(["a", "c", *(f"n{n}" for n in range(14))], 2)]
    db.graph([("a", "to", "b", 0.5), ("b", "to", "c", 0.5), *dense])
    return db


@pytest.fixture
def tangles(db):
    """Two answers too hard to be exact, with equal bounds, and two easy ones."""
    facts = []
    for name, prob, size in (("hard1", 0.14, 7), ("hard2", 0.14, 7), ("high", 0.999, 1), ("low", 0.1, 1)):
        pairs = itertools.product(["ab", "bc", "ca"], range(size), range(size))
        facts += [(f"{tail}{n}", name, f"{head}{m}", prob) for (tail, head), n, m in pairs]
        facts += [(f"a{n}", "first", name, 1) for n in range(size)]
    db.graph(facts)
    db.run(f"ANALYZE triples; {NO_TIME}; SET happi.answer_timeout = '1us'")
    return db


def straddled(db):
    """A threshold between the estimate of both hard answers and their upper bound."""
    prob, high = db.rows("SELECT max(prob), min(prob_high) FROM happi_query(%s) WHERE answer ->> 'g' ~ 'hard'", ROOTS)[
        0
    ]
    assert prob < high < 0.99
    return prob + (high - prob) * 0.8


@pytest.mark.parametrize(("setting", "method"), [(NO_TIME, "auto"), ("SET happi.samples = 50", "sample")])
def test_a_path_that_reaches_the_threshold_keeps_its_answer(paths, setting, method):
    paths.run(setting)
    compiled = paths.value("SELECT happi_sql_compile(%s, 0.25, %s)", RECURSION, method)
    for seed in range(3):
        paths.run(f"SET happi.seed = {seed}")
        for source in (
            f"happi_query('ASK {{ <a> <to>+ <c> }}', 'triples', 0.25, '{method}')",
            f"happi_query('SELECT * {{ <a> <to>+ <c> }} LIMIT 1', 'triples', 0.25, '{method}')",
            f"happi_sql($${RECURSION}$$, 0.25, '{method}')",
            f"({compiled}) c",
        ):
            ((low, prob, high),) = paths.rows(f"SELECT prob_low, prob, prob_high FROM {source}")
            assert low <= prob <= high and prob >= 0.25 and low < 0.2502 and high > 0.25007
    assert counts(paths) == []


def test_a_view_keeps_such_an_answer(paths):
    paths.run(NO_TIME)
    for seed in range(3):
        paths.run(f"SET happi.seed = {seed}")
        assert paths.value(f"SELECT happi_create_view('v{seed}', 'ASK {{ <a> <to>+ <c> }}', threshold => 0.25)") == 1
    paths.run("INSERT INTO triples (subject, predicate, object, prob) VALUES ('x', 'to', 'y', 0.5)")
    assert paths.value("SELECT count(*) FROM v0, v1, v2") == 1 and counts(paths) == []


@pytest.mark.parametrize(
    ("sql", "threshold"),
    [
        ("SELECT FROM u WHERE id = 1", 0.5),
        ("SELECT FROM u x, u y WHERE x.id = 1 AND y.id IN (1, 4)", 0.5),
        ("SELECT FROM u x WHERE id = 1 AND NOT EXISTS (SELECT FROM u WHERE id = x.id + 1)", 0.3),
        ("SELECT FROM u x WHERE id = 1 AND EXISTS (SELECT FROM u WHERE id IN (x.id + 1, 4))", 0.2),
        ("SELECT FROM u WHERE id < 3 HAVING count(*) = 2 UNION SELECT FROM u WHERE id = 4", 0.2),
    ],
    ids=["fact", "self-join", "negation", "exists", "aggregate"],
)
def test_a_sample_is_raised_to_a_derivation_and_no_further(db, sql, threshold):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, prob float8); INSERT INTO u VALUES (1, 0.5), (2, 0.4), (4, 1e-6);
              SELECT happi_track('u'); SET happi.samples = 40; SET happi.confidence = 0.01""")
    raised = 0
    for seed in range(12):
        db.run(f"SET happi.seed = {seed}")
        call = "SELECT prob_low, prob, prob_high FROM happi_sql(%s, %s, 'sample')"
        ((_, sampled, _),), ((low, prob, high),) = db.rows(call, sql, 0), db.rows(call, sql, threshold)
        assert low <= prob <= high and low < high and prob == max(sampled, threshold)
        assert len(db.rows(call, sql, threshold + 0.001)) == (sampled > threshold)
        raised += sampled < threshold
    assert raised


def test_an_accepted_error_does_not_lose_a_derivation_with_a_hard_negation(db):
    pairs = itertools.product(["ab", "bc", "ca"], range(3), range(3))
    db.graph((f"{tail}{n}", tail, f"{head}{m}", 0.45) for (tail, head), n, m in pairs)
    query = "ASK { FILTER NOT EXISTS { FILTER NOT EXISTS { ?a <a> ?b . ?b <b> ?c . ?c <c> ?a } } }"
    db.run("SET happi.answer_timeout = 0; SET happi.shortcuts_off = small_answers")
    true = db.value("SELECT happi_prob(%s)", query)
    db.run("SET happi.epsilon = 0.5")
    threshold = (db.value("SELECT prob FROM happi_query(%s)", query) + true) / 2
    ((_, prob, low, high),) = db.rows("SELECT * FROM happi_query(%s, threshold => %s)", query, threshold)
    assert threshold < true and threshold <= low <= prob <= high and low - 1e-9 <= true <= high + 1e-9


def test_alternatives_make_no_derivation_together(db):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, block int, prob float8);
              INSERT INTO u VALUES (1, 0, 0.5), (2, 0, 0.5);
              SELECT happi_track('u'); SELECT happi_correlate('u', exclusive_by => '{block}')""")
    assert db.rows("SELECT * FROM happi_sql('SELECT FROM u x, u y WHERE x.id < y.id', 0.25, 'sample')") == []


def test_one_warning_counts_the_answers_that_straddle(tangles):
    db, threshold = tangles, straddled(tangles)
    compiled = db.value("SELECT happi_sql_compile(%s, %s)", ROOTS_IN_SQL, threshold)
    assert counts(db) == []
    for source, count in (
        (f"happi_query('{ROOTS}', threshold => {threshold})", 2),
        (f"happi_query('{ROOTS}', threshold => {threshold}) LIMIT 1", 2),
        (f"happi_query('{ROOTS} ORDER BY ?g LIMIT 1', threshold => {threshold})", 2),
        (f"happi_query('{ROOTS} ORDER BY DESC(?g) LIMIT 1', threshold => {threshold})", 0),
        (f"happi_query('{ROOTS}', threshold => 0.99)", 0),
        (f"happi_sql('{ROOTS_IN_SQL}', {threshold})", 2),
        (f"happi_sql('{ROOTS_IN_SQL} AND x.predicate <> ''hard1'' LIMIT 3', {threshold})", 1),
        (f"({compiled}) c", 2),
        (f"({compiled}) c LIMIT 1", 2),
    ):
        assert db.rows(f"SELECT prob FROM {source}") == [(0.997002999,)]
        assert counts(db) == ([count] if count else []), source


def test_an_accepted_error_and_a_sample_warn_too(tangles):
    tangles.run("RESET happi.total_timeout; RESET happi.answer_timeout; SET happi.epsilon = 0.4")
    assert len(tangles.rows("SELECT FROM happi_query(%s, threshold => %s)", ROOTS, straddled(tangles))) == 1
    assert len(tangles.notices) == 1 and counts(tangles) == [2]
    tangles.run("SET happi.samples = 100")
    every = tangles.rows("SELECT prob, prob_high FROM happi_query(%s, method => 'sample')", ROOTS)
    tangles.run("SELECT FROM happi_query(%s, threshold => 0.01, method => 'sample')", ROOTS)
    assert counts(tangles) == [sum(prob < 0.01 <= high for prob, high in every)]


def test_a_view_warns_when_it_is_made_written_and_refreshed(tangles):
    db, threshold = tangles, straddled(tangles)
    touch = "UPDATE triples SET prob = prob * 1.000001 WHERE id = (SELECT min(id) FROM triples WHERE predicate = %s)"
    for mode, on_write in (("immediate", [1]), ("deferred", [])):
        assert db.value("SELECT happi_create_view('v', %s, threshold => %s, mode => %s)", ROOTS, threshold, mode) == 1
        assert counts(db) == [2]
        db.run(touch, "high")
        assert counts(db) == []
        db.run(touch, "hard1")
        assert counts(db) == on_write
        for rebuild in (False, True):
            db.run("SELECT happi_refresh('v', %s)", rebuild)
            assert counts(db) == [2]
        db.run("SELECT happi_drop_view('v')")


def printed(db, query, threshold, *options):
    options = "--dsn", db.dsn, "--graph", "scratch.triples", "--output", "csv", "--threshold", threshold, *options
    done = happi("query", query, *options)
    return [line.split(",")[0] for line in done.stdout.split()[1:]], re.findall(r"left out (\d+) answer", done.stderr)


def test_the_command_lines_top_keeps_such_an_answer(paths):
    assert printed(paths, "SELECT ?x { <a> <to>+ ?x }", 0.25, "--timeout", "1us", "--top", 3)[0] == ["b", "c"]


@pytest.mark.parametrize("top", [[], ["--top", 3]])
def test_the_command_line_warns(tangles, top):
    assert printed(tangles, ROOTS, straddled(tangles), "--epsilon", 0.4, *top) == (["high"], ["2"])
