"""Queries that run in stages, against the possible worlds. No stage's SQL may reach PL/Python."""

import random
import re

import pytest
from psycopg.types.json import Jsonb

from happi_pg.planning.compiled import StagedQuery
from tests.support import oracle, queries, sql_worlds
from tests.support.sql_queries import SqlMaker
from tests.support.sql_worlds import FIRST_SEED, assert_same, key

# A function's text names those that it calls, and an aggregate's catalog row does.
CALLS = """
    SELECT proname, lanname = 'plpython3u',
           CASE prokind WHEN 'a' THEN concat_ws('(', aggtransfn, aggcombinefn, aggfinalfn, '')
                        ELSE pg_get_functiondef(p.oid) END
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang LEFT JOIN pg_aggregate ON aggfnoid = p.oid
    WHERE pronamespace = 'happi'::regnamespace"""


def called_by(text):
    return set(re.findall(r"happi\.(\w+)\(", text))


@pytest.fixture(scope="module")
def reaching_python(shared_connection):
    functions = shared_connection.rows(CALLS)
    found = {name for name, is_python, _ in functions if is_python}
    while more := {name for name, _, text in functions if name not in found and called_by(text) & found}:
        found |= more
    assert {"_outcomes", "_fail", "_prob", "_traced", "_lent_rows"} <= found and "_raise" not in found
    return found


class Staged:
    def __init__(self, db, reaching_python):
        self.db, self.reaching_python = db, reaching_python
        # The stages of each query so far.
        self.seen = []

    def check_stages(self, entry, *arguments):
        listed = ", ".join(["%s::text" if isinstance(each, str) else "%s" for each in arguments])
        statement = self.db.value(f"SELECT happi._read('{entry}', jsonb_build_array({listed}))", *arguments)
        literal = re.search(r"_run_stages\((.*), \$1, pg_catalog", statement, re.DOTALL)[1]
        query = StagedQuery.from_json(self.db.value(f"SELECT {literal}"))
        for each in query.statements:
            assert not called_by(each.sql) & self.reaching_python, arguments
        self.seen.append(query.stages)

    def check_sql(self, sql, *, traces=False):
        db, wanted = self.db, sql_worlds.expected(self.db, sql)
        if traces:
            self.check_stages("sql_traces", sql, db.value("SHOW search_path"), "{}")
            traced = db.rows("SELECT answer, happi_prob(provenance) FROM happi_sql_trace(%s)", sql)
            assert_same({key(answer): prob for answer, prob in traced}, wanted, sql)
        else:
            self.check_stages("sql_answers", sql, db.value("SHOW search_path"), 0, "auto")
            assert_same(sql_worlds.answers(db, sql), wanted, sql)
        return wanted

    def check_sparql(self, query, facts, *, traces=False):
        db, wanted = self.db, oracle.sparql_answers(query, facts)
        db.refill(facts)
        graph = db.value("SELECT 'triples'::regclass::int8")
        if traces:
            self.check_stages("sparql_traces", query, graph, Jsonb({}))
            traced = db.rows("SELECT answer, happi_prob(provenance) FROM happi_trace(%s)", query)
            found = {tuple(sorted(answer.items())): prob for answer, prob in traced if prob}
        else:
            self.check_stages("sparql_answers", query, graph, 0, "auto")
            found = db.answers(query)
        print(query, facts)
        oracle.assert_same(found, wanted, relative=False)
        return wanted


@pytest.fixture
def staged(db, reaching_python):
    db.run("SET happi.shortcuts_off = inline_python")
    yield Staged(db, reaching_python)
    db.connection.rollback()
    db.run("DROP SCHEMA IF EXISTS worlds CASCADE")


def test_random_sql(staged):
    sql_worlds.create(staged.db)
    maker, rng = SqlMaker(f"{FIRST_SEED} stages"), random.Random(f"{FIRST_SEED} stages")
    for number in range(16):
        if number % 4 == 0:
            sql_worlds.fill(staged.db, rng, dependent=number >= 12)
        staged.check_sql(maker.aggregated() if number % 4 else maker.query(), traces=number % 3 == 0)
    assert sum(map(bool, staged.seen)) >= 8


RECURSIVE = "WITH RECURSIVE w (a) AS ({} UNION {}) SELECT * FROM w"
CORRELATED = [
    "SELECT id, (SELECT count(*) FROM s WHERE s.a = r.a) AS n FROM r",
    # The outer value is NULL in some rows, is a whole row, or is itself an aggregate.
    "SELECT n.a, (SELECT sum(c) FROM s WHERE s.c IS NOT DISTINCT FROM n.b) AS total FROM n",
    "SELECT id FROM k WHERE (SELECT count(*) FROM r WHERE length(k::text) > r.id + 5) > 0",
    "SELECT (SELECT max(s.a) FROM s WHERE s.a <= g.n) AS most FROM (SELECT count(*) AS n FROM r) g",
    # Two levels deep, and inside an anti-join and an outer join.
    "SELECT id, (SELECT count(*) FROM r WHERE (SELECT count(*) FROM s WHERE s.a IN (r.a, k.a)) > 0) AS n FROM k",
    "SELECT id FROM k WHERE NOT EXISTS (SELECT FROM r WHERE a = k.a AND (SELECT min(a) FROM s WHERE s.a >= r.b) = 2)",
    "SELECT r.id, g.n FROM r LEFT JOIN LATERAL (SELECT c, count(*) AS n FROM s WHERE s.a = r.a GROUP BY c) g ON n > 0",
    # The outer predicate keeps the subquery from dividing by 0.
    "SELECT id, (SELECT sum(s.a / (k.id - 1)) FROM s) AS total FROM k WHERE id > 1",
    RECURSIVE.format("SELECT 1", "SELECT r.b FROM w JOIN r USING (a)"),
    RECURSIVE.format("SELECT count(*)::int FROM s", "SELECT r.b FROM w JOIN r USING (a)"),
    f"SELECT id, w.a FROM k, LATERAL ({RECURSIVE.format('SELECT k.a', 'SELECT r.b FROM w JOIN r USING (a)')}) w",
    # Python's results feed the recursion that gives its arguments.
    RECURSIVE.format("SELECT 0", "SELECT w.a + (SELECT count(*)::int FROM r WHERE r.id > w.a) FROM w"),
]


def test_correlated_aggregates_and_recursion(staged):
    db = staged.db
    sql_worlds.create(db)
    db.run("""INSERT INTO r VALUES (1, 1, 2, 0.5), (2, 2, 3, 0.6), (3, 2, 1, 0.7);
              INSERT INTO s VALUES ('x', 1, NULL, 0.3), ('y', 2, 2, 0.8);
              INSERT INTO k VALUES (1, 1, 1), (2, 2, NULL), (3, 2, 3); INSERT INTO n VALUES (1, 2), (2, NULL)""")
    for sql in CORRELATED:
        assert any(0 < prob < 1 for prob in staged.check_sql(sql).values()), sql
    assert all(staged.seen) and any(stage.is_recursive for stage in staged.seen[-1])


def test_random_sparql(staged):
    staged.db.graph([])
    rng = random.Random(FIRST_SEED)
    for kind in ("query", "aggregated"):
        for number, query in zip(range(15), queries.valid_queries(f"{FIRST_SEED} stages", kind), strict=False):
            staged.check_sparql(query, queries.graph(rng), traces=number % 3 == 0)
    assert sum(map(bool, staged.seen)) >= 15


@pytest.mark.parametrize("shortcuts", ["inline_python", "all"])
def test_paths(staged, shortcuts):
    staged.db.graph([])
    staged.db.run(f"SET happi.shortcuts_off = '{shortcuts}'")
    arcs = ["apb", "bqc", "cqa", "cpd", "dqe", "epa"]
    facts = [(*(f"<x:{name}>" for name in arc), 0.3 + n / 10) for n, arc in enumerate(arcs)]
    for number, pattern in enumerate(
        [
            "?a (<x:p>|<x:q>)+ ?b",
            "?a <x:p> ?c . ?c <x:q>+ ?b",
            "<x:a> (<x:p>/<x:q>+)+ ?b",
            "?a <x:p> ?b FILTER NOT EXISTS { ?b <x:q>+ ?a }",
            "{ SELECT ?a (COUNT(*) AS ?b) { ?a <x:q>+ ?c } GROUP BY ?a }",
        ]
    ):
        assert staged.check_sparql(f"SELECT ?a ?b {{ {pattern} }}", facts, traces=number % 2)
    assert all(staged.seen)


def test_expected_values(staged):
    db = staged.db
    sql_worlds.create(db)
    maker, rng = SqlMaker(f"{FIRST_SEED} staged expected"), random.Random(FIRST_SEED)
    sql_worlds.fill(db, rng)
    for _ in range(10):
        keys, aggregates, rest = maker.grouped()
        named = {f"k{n}": each for n, each in enumerate(keys)} | {f"a{n}": each for n, each in enumerate(aggregates)}
        sql = f"SELECT {', '.join(f'{value} AS {name}' for name, value in named.items())} {rest}"
        kinds = {f"a{n}": each.partition("(")[0] for n, each in enumerate(aggregates)}
        staged.check_stages("sql_expected", sql, db.value("SHOW search_path"))
        found = db.rows("SELECT * FROM happi_sql_expected(%s)", sql)
        oracle.assert_expectations(found, sql_worlds.answers_and_weights(db, sql), kinds, sql)


@pytest.fixture
def items(staged):
    staged.db.run("""
        CREATE TABLE item (id int PRIMARY KEY, kind int, price numeric, prob float8); SELECT happi_track('item');
        INSERT INTO item SELECT n, n / 3, round(1, n % 3), n / 10.0 FROM generate_series(0, 9) n""")
    return staged.db


@pytest.mark.parametrize(
    ("clause", "ids"),
    [
        ("id LIMIT 1 + 1", [3, 4]),
        ("id DESC OFFSET 5 ROWS", [4, 3]),
        ("id LIMIT ALL OFFSET (SELECT 6)", [9]),
        ("id LIMIT 0", []),
        ("id OFFSET 1 FETCH NEXT ROW ONLY", [4]),
        ("kind FETCH FIRST 4 ROWS WITH TIES", [3, 4, 5, 6, 7, 8]),
    ],
)
def test_limit_counts_the_answers_that_reach_the_threshold(items, clause, ids):
    found = items.rows("SELECT (answer -> 'id')::int FROM happi_sql(%s, 0.3)", f"SELECT id FROM item ORDER BY {clause}")
    found = [each for (each,) in found]
    assert (sorted(found) if "TIES" in clause else found) == ids


def test_postgresql_judges_the_limit(items):
    assert items.error("SELECT happi_sql('SELECT id FROM item LIMIT -1')").startswith("2201W")


def test_a_trace_matches_after_the_limit(items):
    sql = "SELECT id FROM item ORDER BY id LIMIT 2"
    matched = [items.rows("SELECT answer FROM happi_sql_trace(%s, %s)", sql, Jsonb({"id": n})) for n in range(4)]
    assert matched == [[], [({"id": 1},)], [({"id": 2},)], []]


def test_every_stage_sees_the_same_random_rows(items):
    sql = """SELECT x, (SELECT count(*) FROM item WHERE id = 5 AND id < x + 5) AS n
             FROM (SELECT 1 + random() AS x FROM generate_series(1, 4)) chosen"""
    assert items.rows("SELECT (answer -> 'n')::int, prob FROM happi_sql(%s) ORDER BY 1", sql) == [
        *[(0, 0.5)] * 4,
        *[(1, 0.5)] * 4,
    ]


def test_every_stage_spells_equal_keys_alike(items):
    sql = """SELECT price::text, (SELECT count(*) FROM item WHERE id = 5 AND price = g.price) AS n
             FROM (SELECT price, count(*) FROM item WHERE id IN (7, 8) GROUP BY price) g"""
    # The rows have 1.0 and 1.00.
    wanted = {key({"price": "1.0", "n": n}): 0.5 * (1 - 0.3 * 0.2) for n in (0, 1)}
    assert sql_worlds.answers(items, sql) == pytest.approx(wanted)


def test_a_query_cannot_write(items):
    items.run("CREATE SEQUENCE numbers")
    sql = "SELECT count(*) FROM item, (SELECT nextval('numbers') LIMIT 1) s"
    assert items.error("SELECT happi_sql(%s)", sql).startswith("25006")


# In place of chance, a statement's text decides: only the last one has the column _packed.
FICKLE = """
    CREATE FUNCTION is_last() RETURNS boolean VOLATILE LANGUAGE plpgsql AS $$ BEGIN
        RETURN EXISTS (SELECT FROM pg_cursors WHERE statement LIKE '%AS \\_packed%'); END $$;
    CREATE TABLE digit AS SELECT generate_series(1, 3) AS d"""
PICKED = "(SELECT d FROM digit WHERE d >= o.d ORDER BY d * CASE WHEN is_last() THEN -1 ELSE 1 END LIMIT 1)"


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT (SELECT count(*) FROM item WHERE kind = p.d) FROM digit o, LATERAL {PICKED} p WHERE o.d = 1",
        # The missing row would be in a condition, where the answer is not lost but too likely.
        f"""SELECT o.d FROM digit o, LATERAL {PICKED} p, item i WHERE o.d = i.id AND o.d = 1
            AND NOT EXISTS (SELECT FROM digit WHERE (SELECT count(*) FROM item WHERE kind = p.d) > 0)""",
        # No group is new, but one has taken the rows of the others.
        f"SELECT {PICKED}, count(*) FROM digit o JOIN item ON kind = d GROUP BY 1",
        "SELECT count(*) FROM item WHERE id < 3 OR is_last()",
        RECURSIVE.format("SELECT 5", "SELECT id FROM w JOIN item ON id = a + CASE WHEN is_last() THEN -1 ELSE 1 END"),
    ],
)
def test_stages_that_disagree_are_an_error(items, sql):
    items.run(FICKLE)
    assert items.error("SELECT happi_sql(%s)", sql).startswith("0A000 the query's rows differ")


def test_a_volatile_filter_does_not_decide_which_results_there_are(items):
    items.run(FICKLE)
    sql = "SELECT d FROM digit WHERE (d = 1 OR is_last()) AND (SELECT count(*) FROM item WHERE id = d) = 1"
    assert sql_worlds.answers(items, sql) == pytest.approx({key({"d": d}): d / 10 for d in (1, 2, 3)})


@pytest.mark.parametrize("shortcuts", ["", "inline_python"])
def test_scans_are_not_synchronized(items, shortcuts):
    items.run("SELECT set_config('happi.shortcuts_off', %s, false)", shortcuts)
    sql = "SELECT current_setting('synchronize_seqscans') AS setting FROM item WHERE id = 5"
    assert sql_worlds.answers(items, sql) == {key({"setting": "off"}): 0.5}


def test_a_path_from_a_bound_variable_reads_only_the_arcs_near_it(staged):
    db = staged.db
    db.graph([("<x:a>", "<x:p>", "<x:n0>", 0.5), ("<x:b>", "<x:p>", "<x:n997>", 0.5)])
    db.run("""INSERT INTO triples (subject, predicate, object, prob)
              SELECT '<x:n' || n || '>', '<x:q>', '<x:n' || n + 1 || '>', 0.999 FROM generate_series(0, 999) n;
              ANALYZE triples; SET enable_hashjoin = off; SET enable_mergejoin = off""")
    read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relid = 'triples'::regclass"
    query = "SELECT ?b {{ <x:{}> <x:p> ?c . ?c <x:q>+ ?b }}"
    near = {(("b", f"<x:n{997 + n}>"),): 0.5 * 0.999**n for n in (1, 2, 3)}
    with db.connection.transaction():
        db.answers(query.format("b"))
        before = db.value(read)
        assert db.answers(query.format("b")) == pytest.approx(near)
        assert db.value(read) - before < 100
    # The other start reaches too many, and so gets the whole network.
    assert db.answers("SELECT ?a { ?a <x:p> ?c . ?c <x:q>+ ?b FILTER (STR(?b) = 'x:n1000') }") == pytest.approx(
        {(("a", "<x:a>"),): 0.5 * 0.999**1000, (("a", "<x:b>"),): 0.5 * 0.999**3}
    )
