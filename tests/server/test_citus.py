"""Graphs and tables that Citus shards, against the possible worlds."""

import gzip
import json
import random
import re
from contextlib import contextmanager

import pytest
from psycopg.conninfo import make_conninfo

from tests.support import citus, oracle, queries, sql_worlds
from tests.support.database import FLIGHTS, ONE_STOP, SHARED, Database, happi, needs_shared
from tests.support.sql_queries import SqlMaker
from tests.support.sql_worlds import FIRST_SEED
from tests.support.views import problems

pytestmark = pytest.mark.skipif(not citus.IS_INSTALLED, reason="Citus is not installed")

STAR = "SELECT ?s { ?s <A1> ?a . ?s <A2> ?b }"


@pytest.fixture(scope="module")
def nodes(no_outside_server):
    with citus.running_nodes() as nodes:
        yield nodes


@pytest.fixture
def db(nodes):
    with Database(nodes[0].dsn) as db:
        db.run("CREATE SCHEMA scratch; SET search_path = scratch, public; SET statement_timeout = '1min'")
        yield db
        db.run("DROP SCHEMA scratch CASCADE")


@pytest.fixture
def sharded(db):
    db.graph(FLIGHTS)
    db.run("SELECT happi_distribute('triples')")
    return db


def test_random_queries(sharded):
    rng, uncertain = random.Random(FIRST_SEED), 0
    makers = [queries.valid_queries(f"{FIRST_SEED} sharded", kind) for kind in ("query", "aggregated")]
    for number in range(40):
        query, facts = next(makers[number % 4 == 3]), queries.graph(rng)
        sharded.refill(facts)
        wanted = oracle.sparql_answers(query, facts)
        print(query, facts)
        oracle.assert_same(sharded.answers(query), wanted, relative=False)
        if number % 3 == 0:
            traced = sharded.rows("SELECT answer, happi_prob(provenance) FROM happi_trace(%s)", query)
            oracle.assert_same({tuple(sorted(answer.items())): prob for answer, prob in traced}, wanted, relative=False)
        uncertain += any(0 < prob < 1 for prob in wanted.values())
    assert uncertain > 10


@contextmanager
def sql_worlds_on_one_node(db):
    db.run("SET citus.enable_ddl_propagation = off")
    yield
    db.run("RESET citus.enable_ddl_propagation")


def test_random_sql(db):
    """The oracle reads copies that stay on the coordinator."""
    with sql_worlds_on_one_node(db):
        sql_worlds.create(db)
    db.run("CREATE SCHEMA spread")
    maker, rng = SqlMaker(f"{FIRST_SEED} sharded"), random.Random(FIRST_SEED)
    for name, column in {"r": "id", "s": "a", "t": "id", "k": "id", "n": None}.items():
        db.run(f"CREATE TABLE spread.{name} (LIKE {name} {'INCLUDING INDEXES' * (column == 'id')})")
        call = f"create_distributed_table(%s, '{column}')" if column else "create_reference_table(%s)"
        db.run(f"SELECT {call}", f"spread.{name}")
    db.run("SELECT happi_track('spread.r'), happi_track('spread.s', 'p', '{name}'), happi_track('spread.t', 'chance')")
    for number in range(30):
        if number % 5 == 0:
            sql_worlds.fill(db, rng)
            for name in "rstkn":
                db.run(f"DELETE FROM spread.{name}; INSERT INTO spread.{name} TABLE scratch.{name}")
        sql = (maker.join, maker.query, maker.aggregated)[number % 3]()
        with sql_worlds_on_one_node(db):
            wanted = sql_worlds.expected(db, sql)
        db.run("SET search_path = spread, scratch, public")
        print(sql)
        sql_worlds.assert_same(sql_worlds.answers(db, sql), wanted, sql)
        db.run("SET search_path = scratch, public")
    db.run("DROP SCHEMA spread, worlds CASCADE")


@pytest.mark.parametrize(
    ("query", "off", "solver"),
    [
        (STAR, "", "atanh"),
        (STAR, "safe_plans", "_bounded"),
        ("SELECT ?s ?b { ?s <A1> ?a OPTIONAL { ?s <A2> ?b } }", "", "_bounded"),
        (
            "SELECT ?s { {?s <A1> ?a} UNION {?s <A4> ?a} FILTER NOT EXISTS {?s <A2> ?b} FILTER(?a != 'x') }",
            "",
            "_bounded",
        ),
    ],
)
def test_a_star_is_joined_and_solved_on_the_workers(sharded, query, off, solver):
    sharded.run(f"SET happi.shortcuts_off = '{off}'")
    statement = sharded.value(
        "SELECT happi._read('sparql_answers', jsonb_build_array(%s::text, 'triples'::regclass::bigint, 0, 'auto'))",
        query,
    )
    plan = "\n".join(line for (line,) in sharded.rows("EXPLAIN VERBOSE " + statement.replace("$1", "0")))
    tasks = re.findall(r"Query: (.*)", plan)
    on_shards = [task for task in tasks if re.search(r"triples_[0-9]+", task)]
    assert len(on_shards) == 1 and "GROUP BY" in on_shards[0] and solver in on_shards[0]
    assert "_gathered" not in plan
    sharded.graph(FLIGHTS, "whole")
    nested = "SELECT ?a ?y ?z { ?a :A1 ?x OPTIONAL { ?a :A2 ?y OPTIONAL { ?a ?p ?z FILTER(?z != ?x) } } }"
    assert sharded.answers(nested) == pytest.approx(sharded.answers(nested, "whole"))
    for method in ("auto", "worlds"):
        assert sharded.answers(query, method=method) == pytest.approx(sharded.answers(query, "whole"))


def test_a_threshold_keeps_and_counts_what_the_workers_solve(db):
    db.run("""CREATE TABLE t (k int PRIMARY KEY, prob float8);
              INSERT INTO t SELECT k, 0.5 FROM generate_series(1, 20) k;
              SELECT happi_track('t'), create_distributed_table('t', 'k'); SET happi.samples = 100""")
    every = db.rows("SELECT prob, prob_high FROM happi_sql('SELECT k FROM t', 0, 'sample')")
    for threshold, kept, straddling in (
        (0.5, 20, 0),
        (0.505, sum(prob >= 0.505 for prob, _ in every), sum(prob < 0.505 <= high for prob, high in every)),
    ):
        compiled = db.value("SELECT happi_sql_compile('SELECT k FROM t', %s, 'sample')", threshold)
        assert "_bounded" in compiled
        for source in (f"happi_sql('SELECT k FROM t', {threshold}, 'sample')", f"({compiled}) c"):
            db.notices.clear()
            assert db.value(f"SELECT count(*) FROM {source}") == kept
            assert re.findall(r"left out (\d+)", str(db.notices)) == ([str(straddling)] if straddling else [])


HARD_TO_SHARD = [
    "SELECT a.k FROM t a, t b WHERE NOT EXISTS (SELECT FROM t c WHERE c.k = a.k AND c.k = b.k)",
    "SELECT a.k, c.k AS c FROM t a CROSS JOIN t b LEFT JOIN t c ON c.k = a.k AND c.k = b.k",
    "SELECT a.k FROM t a WHERE a.k = 1 OR EXISTS (SELECT FROM t b WHERE b.k = a.k)",
    "SELECT k, at::date AS day, at::text FROM t",
    "SELECT k FROM t WHERE at::date = '2020-01-02' OR extract(hour FROM at) = 9",
    "SELECT k FROM t WHERE at > day",
    "SELECT k FROM t WHERE at + '1 mon' > '2020-03-01'",
    "SELECT k FROM t WHERE day = '02/01/2020' AND at > '02/01/2020'",
    "SELECT k FROM t WHERE x = 0.12345678901234567",
    "SELECT k FROM t WHERE is_listed(k)",
    "SELECT k FROM t WHERE day = (SELECT max(at::date) FROM certain)",
]


def test_sharding_changes_no_answer(db):
    db.run("""CREATE TABLE t (k int PRIMARY KEY, at timestamptz, day date, x float8, prob float8);
              INSERT INTO t SELECT k, timestamptz '2020-01-01 23:00Z' + (k - 1) * interval '30 days', '2020-01-02',
                                   0.12345678901234567, 0.1 * k FROM generate_series(1, 4) k;
              CREATE TABLE certain AS SELECT k, at FROM t WHERE k = 1; CREATE TABLE listed AS SELECT 2 AS k;
              SELECT happi_track('t')""")
    db.run("""CREATE FUNCTION is_listed(n int) RETURNS bool STABLE LANGUAGE plpgsql
              AS 'BEGIN RETURN n IN (TABLE listed); END'""")

    def answers(sql):
        found = []
        for setting in ("TimeZone = 'Asia/Tokyo'", "extra_float_digits = -3", "DateStyle = 'SQL, DMY'"):
            db.run(f"SET {setting}")
            found.append(sql_worlds.answers(db, sql) if "/" not in sql or "Date" in setting else {})
        db.run("RESET TimeZone; RESET extra_float_digits; RESET DateStyle")
        return found

    wanted = {sql: answers(sql) for sql in HARD_TO_SHARD}
    db.run("SELECT create_distributed_table('t', 'k'), create_distributed_table('certain', 'k')")
    for sql, each in wanted.items():
        assert each[-1] and answers(sql) == list(map(pytest.approx, each)), sql


@pytest.mark.parametrize(
    ("predicate", "is_sent"),
    [
        ("k % 2 = 0 AND lower(name) LIKE 'select $1%'", True),
        ("day BETWEEN date '2020-01-01' AND '2020-02-01'", True),
        ("x < 3", True),
        ("x < 0.3", False),
        ("day + 1 > '2020-01-01'", False),
        ("seen + '1 day' > '2020-01-01'", False),
        ("k << 1 = 2", False),
        ("name::int = 1", False),
        (r"name = 'a\b'", False),
    ],
)
def test_which_predicates_go_to_the_workers(db, predicate, is_sent):
    db.run("""CREATE DOMAIN moment AS timestamptz;
              CREATE TABLE t (k int PRIMARY KEY, name text, day date, seen moment, x float8, prob float8);
              SELECT happi_track('t'), create_distributed_table('t', 'k')""")
    compiled = db.value("SELECT happi_sql_compile(%s)", f"SELECT k FROM t WHERE {predicate}")
    assert ("_gathered" not in compiled) == is_sent


def test_a_star_in_sql_is_for_the_workers(sharded):
    sql = "SELECT subject FROM triples a JOIN triples b USING (subject) WHERE a.predicate = 'A1' AND b.object LIKE 'D%'"
    assert "_gathered" not in sharded.value("SELECT happi_sql_compile(%s)", sql)
    assert sql_worlds.answers(sharded, sql) == {'{"subject": "SIN"}': 0.8}


def test_a_view_is_not_lent(sharded):
    sharded.run("CREATE ROLE bob; GRANT USAGE ON SCHEMA scratch TO bob; CREATE VIEW v AS SELECT subject FROM triples")
    sharded.run("GRANT SELECT ON v TO bob; SET ROLE bob")
    error = sharded.error("SELECT happi_sql('TABLE v')")
    sharded.run("RESET ROLE")
    assert error.startswith("0A000") and "is a distributed table" in error


def test_workers_have_the_callers_settings(sharded):
    sharded.run("SET happi.samples = 8")
    (prob,) = sharded.rows("SELECT prob FROM happi_query(%s, method => 'sample')", STAR)[0]
    assert prob * 8 % 1 == 0 and any("8 samples" in notice for notice in sharded.notices)


def test_workers_do_not_compile(sharded):
    sharded.run(
        "CREATE FUNCTION jit() RETURNS text STABLE LANGUAGE plpgsql AS $$BEGIN RETURN current_setting('jit'); END$$"
    )
    with sharded.connection.transaction():
        sharded.answers(STAR)
        assert sharded.rows("SELECT DISTINCT jit() || left(subject, 0) FROM triples") == [("off",)]
        assert sharded.value("SHOW jit") == "on"


def test_facts_of_different_shards_are_never_one(sharded):
    sharded.run("INSERT INTO triples VALUES (100, 'a', 'p', 'b', 0.5), (100, 'b', 'p', 'c', 0.5)")
    assert sharded.value("SELECT happi_prob('ASK { ?a :p ?b . ?b :p ?c }')") == 0.25
    sql = "SELECT FROM triples a JOIN triples b ON a.object = b.subject WHERE a.predicate = 'p'"
    assert sharded.value("SELECT prob FROM happi_sql(%s)", sql) == 0.25
    assert "have the key [100]" in sharded.error("SELECT happi_sql_trace(%s)", sql)
    assert "have the key (100)" in sharded.error("SELECT happi_create_sql_view('v', %s, mode => 'manual')", sql)
    assert sharded.table_answers(sharded.value("SELECT happi_compile('ASK { ?a :p ?b . ?b :p ?c }')")) == {(): 0.25}
    assert "have the id 100" in sharded.error("SELECT happi_trace('ASK { ?a :p ?b }')")


def test_the_aggregates_top_and_paths(sharded):
    row = sharded.rows(
        "SELECT happi_prob(ARRAY[id], ARRAY[prob]), happi_poly(ARRAY[id]) FROM triples WHERE object = 'DEL'"
    )
    assert row == [(0.94, "e1 + e2 - e1*e2")]
    assert sharded.rows("SELECT answer, prob FROM happi_top(%s, 1)", ONE_STOP) == [
        ({"city1": "SIN", "city3": "MUN"}, 0.564)
    ]
    assert sharded.terms("SELECT ?c { :SIN :A2+ ?c }") == {("DEL",): 0.7, ("MUN",): 0.42, ("BAR",): 0.336}
    recursive = "WITH RECURSIVE r (n) AS (SELECT 'SIN' UNION SELECT object FROM r JOIN triples ON subject = n) TABLE r"
    assert sql_worlds.answers(sharded, recursive)['{"n": "MUN"}'] == 0.564


def test_what_citus_cannot_run_is_refused_by_name(sharded):
    assert re.match("0A000 the system column ctid", sharded.error("SELECT happi_sql('SELECT ctid FROM triples')"))
    assert re.match("0A000 .*Citus runs no triggers", sharded.error("SELECT happi_correlate('triples', '{subject}')"))
    for mode in ("immediate", "commit", "deferred"):
        error = sharded.error("SELECT happi_create_view('v', %s, mode => %s)", STAR, mode)
        assert re.match("0A000 .*Citus runs no triggers.*'manual'", error)


def test_manual_views(sharded):
    sharded.run("SELECT happi_create_view('v', %s, mode => 'manual')", ONE_STOP)
    sql = "SELECT a.subject AS city1, b.object AS city3 FROM triples a JOIN triples b ON a.object = b.subject"
    sharded.run("SELECT happi_create_sql_view('w', %s, mode => 'manual')", sql)
    sharded.insert([("DEL", "A1", "MUN", 0.2)])
    for name in "vw":
        assert sharded.value(f"SELECT prob FROM {name} WHERE city1 = 'SIN'") == 0.564
        sharded.run("SELECT happi_refresh(%s)", name)
        assert sharded.value(f"SELECT prob FROM {name} WHERE city1 = 'SIN'") == 0.6392
        assert sharded.value("SELECT max(happi_prob(provenance)) FROM happi_trace_view(%s)", name) == 0.6392
    assert problems(sharded) == []


def test_loading_and_explaining(sharded, tmp_path):
    (tmp_path / "more.tsv").write_text("DEL\tA1\tMUN\t0.2\nSIN\tA1\tDEL\t0.9\n")
    where = "--dsn", sharded.dsn, "--graph", "scratch.triples"
    for options, wanted in ((["--append", "--duplicates", "max"], 0.6596), (["--replace"], 0.18)):
        done = happi("load", *where, *options, tmp_path / "more.tsv")
        assert done.returncode == 0, done.stderr
        assert sharded.terms(ONE_STOP)["SIN", "MUN"] == wanted
    assert "DEL  A1  MUN" in happi("explain", *where, ONE_STOP).stdout


def test_the_extension_can_come_after_the_workers(nodes):
    dsns = [make_conninfo(node.dsn, dbname="late") for node in nodes]
    for node, dsn in zip(nodes, dsns, strict=True):
        with Database(node.dsn) as db:
            db.run("CREATE DATABASE late")
        citus.set_up(dsn, node.password)
    citus.join(dsns[0], nodes)
    with Database(dsns[0]) as db:
        db.run("CREATE EXTENSION happi CASCADE")
        db.graph(FLIGHTS)
        db.run("SELECT happi_distribute()")
        assert db.terms(STAR) == {("SIN",): 0.56}
    with Database(dsns[1]) as worker:
        worker.run("UPDATE pg_extension SET extversion = '0.1.0' WHERE extname = 'happi'")
    assert f":{nodes[1].port} has happi 0.1.0, not" in happi("doctor", "--dsn", dsns[0]).stdout


def test_a_worker_that_is_down_fails_the_query_and_the_doctor(sharded, nodes):
    assert happi("doctor", "--dsn", sharded.dsn).stdout.count("ok    worker") == 2
    nodes[2].stop()
    try:
        for query in (STAR, ONE_STOP):
            assert sharded.error("SELECT happi_query(%s)", query).startswith("08")
        done = happi("doctor", "--dsn", sharded.dsn)
        assert done.returncode == 1 and f"FAULT worker 127.0.0.1:{nodes[2].port}" in done.stdout
    finally:
        nodes[2].start()


@needs_shared
@pytest.mark.parametrize("graph", ["social", "ppi"])
def test_core_queries(db, graph):
    db.run("SELECT happi_create_graph('triples'); SELECT happi_distribute('triples')")
    with gzip.open(SHARED / "graphs" / f"{graph}.tsv.gz", "rt") as lines:
        db.insert(line.rstrip("\n").split("\t") for line in lines)
    db.run("ANALYZE triples")
    for query in json.loads((SHARED / "workload" / "queries.json").read_text()):
        if (query["graph"], query["tier"]) == (graph, "core"):
            found = db.answers(query["sparql"])
            assert len(found) == query["answers"] and sum(found.values()) == pytest.approx(
                query["prob_sum"][0], rel=1e-9
            )
