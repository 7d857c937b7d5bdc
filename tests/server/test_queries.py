import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings

from tests.support import oracle, strategies
from tests.support.database import EXACT_METHODS, ONE_STOP, children_of, needs_ganak, wait_until


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_table_1_of_the_paper_in_psql(flights, method):
    script = f"""
        SET search_path = scratch, public;
        SELECT answer ->> 'city1', answer ->> 'city3', poly, q.prob, happi_eval(poly)
        FROM happi_query('{ONE_STOP}', method => '{method}') q
        JOIN (SELECT a.subject, b.object, happi_poly(ARRAY[a.id, b.id]) AS poly
              FROM triples a JOIN triples b ON a.object = b.subject GROUP BY 1, 2) p
          ON (subject, object) = (answer ->> 'city1', answer ->> 'city3')
        ORDER BY 1, 2"""
    printed = subprocess.run(["psql", "-XqAt", flights.dsn], input=script, text=True, capture_output=True)
    assert printed.stdout.splitlines() == [
        "DEL|BAR|e3*e4|0.48|0.48",
        "DEL|JFK|e3*e5|0.36|0.36",
        "SIN|MUN|e1*e3 + e2*e3 - e1*e2*e3|0.564|0.564",
    ]


SHORTCUT_CHOICES = ["all", "probing", "minimising", "safe_plans", "lone_derivations, small_answers", ""]


@pytest.mark.both_hosts
def test_safe_plans_agree_with_possible_worlds(db):
    db.graph([])

    @settings(max_examples=300)
    @given(strategies.graphs_for_distinct_predicates, strategies.queries_with_distinct_predicates())
    def check(facts, query):
        db.refill(facts)
        oracle.assert_same(db.answers(query), oracle.sparql_answers(query, facts))

    check()


@pytest.mark.parametrize(
    ("query", "is_safe"),
    [
        ("SELECT ?a { ?a :A1 ?b . ?b :A2 ?c }", True),
        ("SELECT ?a ?b { ?a :A1 ?b . ?a ?p ?b }", True),
        ("ASK { :SIN ?p ?b . :DEL ?q ?c }", True),
        ("ASK { ?a :A1 ?b . ?b :A2 ?c . ?c :A4 ?d }", False),
        ("SELECT ?a { ?a :A2 ?b . ?b :A2 ?c }", False),
    ],
)
def test_safe_queries_never_list_derivations(flights, query, is_safe):
    sql = flights.value(
        "SELECT happi._read('sparql_answers', jsonb_build_array(%s::text, 'triples'::regclass::int8, 0, 'auto'))", query
    )
    assert ("string_agg" not in sql) == is_safe


def test_every_route_agrees_with_possible_worlds(db):
    db.graph([])

    @settings(max_examples=200)
    @given(strategies.graphs, strategies.basic_queries())
    def check(facts, query):
        db.refill(facts)
        expected = oracle.sparql_answers(query, facts)
        for method in EXACT_METHODS:
            oracle.assert_same(db.answers(query, method=method), expected)
        for shortcuts in SHORTCUT_CHOICES:
            db.run("SELECT set_config('happi.shortcuts_off', %s, false)", shortcuts)
            oracle.assert_same(db.answers(query), expected)
        oracle.assert_same(db.table_answers(db.value("SELECT happi_compile(%s)", query)), expected)
        any_answer = oracle.sparql_answers("ASK " + query[query.index("{") :], facts).get((), 0.0)
        assert db.value("SELECT happi_prob(%s)", query) == pytest.approx(any_answer, rel=1e-9, abs=0)

    check()


@pytest.mark.parametrize(
    "pattern",
    [
        "?a :p ?b ; :q ?c , ?d ;; a ?e ;",
        "?a :p [ :q ?b ; :p [] ] , ?c ; :q ?d",
        "[ :p ?a ] :q [ :q ?b ] , [ :p ?c ] ; :p ?d",
        "[ :p ?a , ?b ] . $a :q ?c # ?c :q ?d\n",
        "?a :list ( ?b [ :q ?c ] )",
        "",
    ],
)
def test_abbreviations(db, pattern):
    rdf = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
    facts = [
        *((f"<x:{s}>", f"<x:{p}>", f"<x:{o}>", 0.5) for s, p, o in ["apb", "bqa", "aqb", "bpc", "bqc"]),
        ("<x:a>", f"<{rdf}type>", "<x:T>", 0.9),
        ("<x:a>", "<x:list>", "_:one", 1),
        ("_:one", f"<{rdf}first>", "<x:c>", 1),
        ("_:one", f"<{rdf}rest>", "_:two", 1),
        ("_:two", f"<{rdf}first>", "<x:b>", 1),
        ("_:two", f"<{rdf}rest>", f"<{rdf}nil>", 1),
    ]
    db.graph(facts)
    query = f"PREFIX : <x:> SELECT * {{ {pattern} }}"
    expected = oracle.sparql_answers(query, facts)
    assert expected
    oracle.assert_same(db.answers(query), expected)


def test_overloads_resolve_with_untyped_literals(flights):
    ask = "'ASK { :SIN ?p :DEL }'"
    for arguments in [
        ask,
        f"{ask}, 'triples'",
        f"{ask}, 'triples', 'flat'",
        f"{ask}, 'triples'::regclass",
        f"{ask}, method => 'worlds'",
        f"graph => 'triples', sparql => {ask}",
    ]:
        assert flights.value(f"SELECT happi_prob({arguments})") == 0.94


def test_threshold_is_inclusive_despite_rounding(db):
    db.graph([("a", "p", "b", 0.7), ("b", "q", "c", 0.1), ("x", "p", "b", 0.6)])
    assert db.terms("SELECT ?s { ?s :p ?o . ?o :q ?z }", threshold=0.07) == {("a",): 0.07}


def test_products_may_underflow(db):
    db.graph([("a", "p", "b", 1e-200), ("b", "q", "c", 1e-200), ("b", "r", "c", 1e-100), ("a", "s", "b", 5e-324)])
    assert db.terms("SELECT ?s { ?s :p ?o . ?o :q ?z }") == {}
    oracle.assert_same(db.terms("SELECT ?s { ?s :p ?o . ?o ?r ?z }"), {("a",): 1e-300})
    assert db.terms("SELECT ?s { ?s :s ?o }") == {("a",): 5e-324}


def test_queries_run_in_read_only_transactions(flights, connect):
    other = connect()
    other.run("BEGIN READ ONLY")
    assert len(other.answers(ONE_STOP)) == 3


def test_variables_may_have_any_name(flights):
    query = "SELECT ?prob ?select ?E ?v1 ?é { ?prob ?select ?E . ?E ?v1 ?é }"
    assert len(flights.answers(query)) == 4
    cursor = flights.run(flights.value("SELECT happi_compile(%s)", query))
    assert [column.name for column in cursor.description] == ["row_prob", "select", "E", "v1", "é", "prob"]


def test_compiled_sql_uses_the_indexes(db):
    db.graph((f"n{n}", f"p{n % 3}", f"n{n * 7 % 5000}", 0.5) for n in range(5000))
    db.run("ANALYZE triples")
    for query in ["SELECT ?c { :n1 :p1 ?b . ?b ?q ?c }", "SELECT ?a { ?a ?p ?b . ?b :p1 :n7 }"]:
        plan = str(db.rows("EXPLAIN " + db.value("SELECT happi_compile(%s)", query)))
        assert "Index" in plan and "Seq Scan" not in plan


def test_planner_settings_do_not_outlive_the_query(flights):
    with flights.connection.transaction():
        flights.run("SELECT happi_prob(%s), happi_create_view('v', %s)", ONE_STOP, ONE_STOP)
        flights.run("SELECT happi_query(%s), happi_verify('v')", ONE_STOP)
        assert flights.value("SHOW enable_nestloop") == flights.value("SHOW jit") == "on"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("happi_query('ASK {}', method => 'magic')", "22023 there is no method 'magic'"),
        ("happi_query('ASK {}', threshold => 50)", "22023 the threshold is 50"),
        ("happi_query('ASK {}', threshold => 'NaN')", "22023 the threshold is NaN"),
        ("happi_query(NULL)", "22023 the query must not be NULL"),
        ("happi_query('ASK {')", "42601 SPARQL syntax error at line 1, column 6"),
        ("happi_query('ASK {}', 'pg_class')", '42809 "pg_class" is not a graph'),
        ("happi_compile('DESCRIBE <a>')", "0A000 DESCRIBE is not supported"),
    ],
)
def test_bad_arguments(flights, call, message):
    assert flights.error(f"SELECT * FROM {call}").startswith(message)


@pytest.mark.parametrize("setting", ["answer_timeout = 'soon'", "epsilon = -1", "samples = 0", "shortcuts_off = x"])
def test_bad_settings_are_named(flights, setting):
    flights.run(f"SET happi.{setting}")
    assert f"22023 happi.{setting.split()[0]} is" in flights.error("SELECT happi_query('ASK {}')")


def test_sampling_says_what_it_is(flights):
    rows = flights.rows("SELECT * FROM happi_query(%s, method => 'sample') ORDER BY prob", ONE_STOP)
    assert [low < truth < high for (_, _, low, high), truth in zip(rows, [0.36, 0.48, 0.564], strict=True)] == [
        True
    ] * 3
    (notice,) = flights.notices
    assert "seed 0" in notice and "confidence 0.99" in notice


@pytest.fixture
def hard(db):
    db.graph(oracle.tangled_graph())
    return db


def test_timeout_gives_bounds_and_one_warning(hard):
    hard.run("SET happi.answer_timeout = '1ms'")
    rows = hard.rows("SELECT * FROM happi_query(%s)", oracle.TRIANGLE.replace("ASK", "SELECT ?a"))
    assert sum(low < prob < high for _, prob, low, high in rows) > 1
    (warning,) = hard.notices
    assert warning.startswith("WARNING") and "happi.answer_timeout" in warning


def test_a_single_number_is_exact_or_accepted_or_refused(hard):
    hard.run("SET happi.answer_timeout = '50ms'")
    error = hard.error("SELECT happi_prob(%s)", oracle.TRIANGLE)
    assert error.startswith("54000") and "happi.answer_timeout" in error and "happi.epsilon" in error
    hard.run("SET happi.epsilon = 0.1")
    ((_, prob, low, high),) = hard.rows("SELECT * FROM happi_query(%s)", oracle.TRIANGLE)
    assert prob - 0.1 <= low < high <= prob + 0.1
    assert low <= hard.value("SELECT happi_prob(%s)", oracle.TRIANGLE) <= high
    assert not hard.notices


@needs_ganak
def test_cancel_stops_inference_and_its_child(hard):
    hard.run("SET happi.answer_timeout = 0")
    with ThreadPoolExecutor() as pool:
        error = pool.submit(hard.error, "SELECT happi_prob(%s)", oracle.TRIANGLE)
        try:
            wait_until(lambda: children_of(hard.pid))
        finally:
            hard.connection.cancel()
        assert error.result().startswith("57014 canceling statement due to user request")
    assert not children_of(hard.pid)


def test_statement_timeout_stops_inference(hard):
    hard.run("SET happi.answer_timeout = 0; SET statement_timeout = '700ms'")
    assert "57014 canceling statement due to statement timeout" in hard.error("SELECT happi_prob(%s)", oracle.TRIANGLE)
    assert not children_of(hard.pid)
