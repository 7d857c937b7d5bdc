import pytest

from happi_pg.client.engines.questions import Question
from happi_pg.client.explorer.content import histograms
from tests.support.database import ONE_STOP, engine_of


def test_the_catalog(explorer, flights):
    flights.run('CREATE TABLE "100%" (id int PRIMARY KEY, prob float8); INSERT INTO "100%" VALUES (1, 0.5)')
    flights.run("""SELECT happi_track('"100%"')""")
    flights.run("SELECT happi_create_view('later', %s, mode => 'deferred')", ONE_STOP)
    flights.run("""SELECT happi_create_sql_view('broken', 'TABLE "100%"'); ALTER TABLE "100%" DISABLE TRIGGER ALL""")
    flights.run("DELETE FROM triples WHERE id = 5; DROP INDEX triples_predicate_idx")
    found = explorer.api("catalog")
    entries = [*found["graphs"], *found["tables"], *found["views"]]
    assert [(each["name"], each["size"], each["health"]["text"]) for each in entries] == [
        ("triples", 4, "no index starts with predicate"),
        ('"100%"', 1, "healthy"),
        ("broken", 1, "stale until happi_refresh"),
        ("later", 3, "1 pending change until happi_refresh"),
    ]
    assert found["graphs"][0]["predicates"] == [{"term": "A2", "size": 3}, {"term": "A1", "size": 1}]


def test_a_locked_table_does_not_hold_up_the_catalog(explorer, flights):
    flights.graph([], "other")
    with flights.connection.transaction():
        flights.run("LOCK other")
        other, triples = explorer.api("catalog")["graphs"]
    assert "lock timeout" in other["health"]["text"] and triples["size"] == 5


def test_many_answers_are_cut_to_the_likeliest(explorer, db):
    db.graph([(f"s{number}", "p", "o", number / 2000) for number in range(1, 1201)])
    query = "SELECT ?s { ?s ?p ?o }"
    db.run("SELECT happi_create_view('every', %s)", query)
    for found in explorer.api("answers", query=query, graph="triples"), explorer.api("view", view="every"):
        assert found["isCut"] and [row["terms"] for row in found["rows"]] == [[f"s{n}"] for n in range(1200, 200, -1)]
    assert explorer.api("answers", query=f"{query} ORDER BY ?s", graph="triples")["rows"][0]["terms"] == ["s1"]
    assert len(explorer.post("/api/csv", view="every").text.splitlines()) == 1201


def test_a_limit_that_may_hide_likelier_answers_is_noted(explorer, flights):
    def notices(ending):
        return explorer.api("answers", query=f"SELECT ?s {{ ?s ?p ?o }} {ending}", graph="triples")["notices"]

    assert "likelier answers may be left out" in notices("LIMIT 1")[0]["message"]
    assert notices("") == notices("ORDER BY ?s LIMIT 1") == []


def test_an_unbound_variable_makes_another_answer(explorer, flights):
    query = "SELECT ?a ?c { ?a :A1 ?b OPTIONAL { ?b ?q ?c } }"
    flights.run("SELECT happi_create_view('onward', %s)", query)
    flights.run("ALTER TABLE onward RENAME a TO origin; ALTER TABLE onward RENAME prob TO chance")
    for name, source in ("answers", {"query": query, "graph": "triples"}), ("view", {"view": "onward"}):
        _, row = explorer.api(name, **source)["rows"]
        found = explorer.api("explanation", answer=row["answer"], **source)
        assert row["terms"] == ["SIN", None] and found["probability"] == {"low": 0.32, "high": 0.32}
        assert found["derivations"][0]["conditions"] == ["and none of these holds:", "  - DEL  A2  MUN  [e3, 0.6]"]


def test_a_view_in_sql_is_explained_after_a_rename(explorer, db):
    db.run("CREATE TABLE t (id int PRIMARY KEY, note text, prob float8); INSERT INTO t VALUES (1, NULL, 0.5)")
    db.run("SELECT happi_track('t'); SELECT happi_create_sql_view('v', 'SELECT * FROM t'); ALTER TABLE t RENAME TO u")
    (row,) = explorer.api("view", view="v")["rows"]
    (fact,) = explorer.api("explanation", view="v", answer=row["answer"])["facts"]
    assert (fact["name"], fact["influence"]) == (["u", "id = 1"], 1)


@pytest.mark.parametrize(
    "setup",
    [
        """CREATE TABLE t ("a b" text, n int8, r real, "P" numeric, PRIMARY KEY ("a b", n, r));
           INSERT INTO t VALUES (E'x''; \\\\ %s --', 9007199254740993, 0.1, 0.5), ('y', 1, 1, 0.5)""",
        """CREATE TABLE t (k int[] PRIMARY KEY, "P" real); INSERT INTO t VALUES ('{1,2}', 0.5), ('{3}', 0.5)""",
        """CREATE TABLE t (k int, "P" float8) PARTITION BY LIST (k); CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
           CREATE TABLE t2 PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 0.5), (2, 0.5)""",
        """CREATE TABLE t (k jsonb PRIMARY KEY, "P" real); INSERT INTO t VALUES ('"a"', 0.5), ('null', 0.5)""",
    ],
    ids=["odd key", "array key", "no key", "JSON key"],
)
def test_the_update_makes_it_so(explorer, db, setup):
    db.run(f"{setup}; SELECT happi_track('t', 'P')")
    query = "SELECT 9007199254740993 AS big FROM t"
    (row,) = explorer.api("answers", query=query)["rows"]
    found = explorer.api("explanation", query=query, answer=row["answer"])
    assert not any(found["problems"].values())
    updates = [explorer.api("what-if", trace=found["trace"], change=f"{fact['id']}:0.2") for fact in found["facts"]]
    for outcome, prob in zip(updates, (0.6, 0.36), strict=True):
        db.run(outcome["update"])
        assert db.value("SELECT prob FROM happi_sql(%s)", query) == pytest.approx(prob)


def test_an_outcome_that_rounds_to_1_is_marked(explorer, db):
    db.graph([("a", "p", str(number), 0.5) for number in range(60)])
    found = explorer.api("explanation", query="ASK { ?s ?p ?o }", graph="triples", answer="{}")
    nearly, surely = (explorer.api("what-if", trace=found["trace"], change=f"1:{prob}") for prob in (0.9, 1))
    assert (nearly["prob"], nearly["rounded"]) == (1, "yes") and surely["prob"] == 1 and "rounded" not in surely


def test_no_outcome_is_given_from_facts_that_have_been_repaired_since(explorer, flights):
    found = explorer.api("explanation", query="ASK { :SIN ?p :DEL }", graph="triples", answer="{}")
    flights.run(explorer.api("what-if", trace=found["trace"], change="1:0.5")["update"])
    assert explorer.api("what-if", trace=found["trace"], change=["1:0.5", "2:0.5"])["prob"] == 0.75
    assert "has changed since" in explorer.post("/api/what-if", trace=found["trace"], change="2:0.5").json["message"]


def test_a_column_that_cannot_take_the_sliders_value(explorer, db):
    db.run("""CREATE TABLE coarse (id int PRIMARY KEY, prob numeric(2, 1)); INSERT INTO coarse VALUES (1, 0.5);
              CREATE TABLE derived (id int PRIMARY KEY, prob float8 GENERATED ALWAYS AS (id / 2.0) STORED);
              INSERT INTO derived VALUES (1); SELECT happi_track('coarse'), happi_track('derived')""")

    def trial(table):
        found = explorer.api("explanation", query=f"SELECT id FROM {table}", answer='{"id": 1}')
        return explorer.api("what-if", trace=found["trace"], change=f"{found['facts'][0]['id']}:0.17")

    coarse, derived = trial("coarse"), trial("derived")
    db.run(coarse["update"])
    assert db.value("SELECT prob FROM happi_sql('SELECT id FROM coarse')") == coarse["prob"] == 0.2
    assert "would round 0.17 to 0.2" in coarse["problems"][0]["message"]
    assert (derived["prob"], derived["update"]) == (0.17, "") and "is generated" in derived["problems"][0]["message"]


def test_facts_that_depend_on_each_other(explorer, db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, block int, same int, prob float8); SELECT happi_track('t');
              INSERT INTO t VALUES (1, 1, NULL, 0.5), (2, 1, NULL, 0.4), (3, NULL, 1, 0.5), (4, NULL, 1, 0.5);
              SELECT happi_correlate('t', exclusive_by => '{block}', together_by => '{same}')""")
    query = "SELECT 1 AS a FROM t WHERE id < 4"
    found = explorer.api("explanation", query=query, answer='{"a": 1}')
    facts = {fact["name"][1]: fact for fact in found["facts"]}
    assert facts["id = 3"]["cells"] == "same = 1"

    def trial(*probs):
        changes = [f"{facts[f'id = {number}']['id']}:{prob}" for number, prob in enumerate(probs, 1)]
        return explorer.api("what-if", trace=found["trace"], change=changes)

    refused, allowed = trial(0.7), trial(0.7, 0.1, 0.25)
    assert refused["prob"] is None and "would sum to 1.1" in refused["problems"][0]["message"]
    db.run(allowed["update"])
    assert db.value("SELECT prob FROM happi_sql(%s)", query) == allowed["prob"] == 0.85


@pytest.mark.parametrize(
    ("graph", "query", "width", "aggregates"),
    [
        (None, "SELECT city, count(*) n, 2 * sum(x) s FROM t GROUP BY t.city;", 3, [1, 2]),
        (None, "WITH u AS (SELECT * FROM t) SELECT max(x), lower(c) AS k FROM u GROUP BY 2", 2, [0]),
        (None, "SELECT lower(c) AS k, count(*) FROM t GROUP BY k", 2, [1]),
        (None, 'SELECT LOWER(c) k, "city" town, count(*) FROM t GROUP BY (lower( c )), town', 3, [2]),
        (None, "SELECT count(*) FROM t GROUP BY city", 1, None),
        (None, "SELECT t.a, count(*) FROM t, u GROUP BY t.a, u.a", 2, None),
        (None, "SELECT a / 2 AS a, count(*) FROM t GROUP BY a", 2, None),
        (None, "SELECT a::bool, count(*) FROM t GROUP BY a", 2, None),
        (None, "SELECT count(*) + generate_series(1, 2) FROM t", 1, None),
        (None, "SELECT city FROM t GROUP BY city HAVING count(*) > 1", 1, None),
        (None, "SELECT a, (SELECT max(b) FROM u), sum(c) OVER () FROM t", 3, None),
        ("g", "SELECT ?s (COUNT(*) + 1 AS ?n) { ?s :p ?o } GROUP BY ?s", 2, [1]),
        ("g", "SELECT (SUM(?o) AS ?n) { ?s :p ?o } GROUP BY ?s", 1, None),
        ("g", "SELECT ?s (STR(?o) AS ?count) { ?s :count ?o }", 2, None),
    ],
)
def test_which_columns_have_a_distribution(db, graph, query, width, aggregates):
    db.run("CREATE TABLE t (city text, a int, c int, x int); CREATE TABLE u (a int, b int)")
    db.run("CREATE FUNCTION lower(int) RETURNS int IMMUTABLE RETURN $1 - 1")
    with engine_of(db) as engine:
        shape = engine.shape(Question(query, graph))
    assert len(shape.columns) == width
    found = histograms.describe(shape)
    assert (found and found["aggregates"]) == aggregates


def test_a_distribution_that_lacks_outcomes_says_so(explorer, flights):
    query = "SELECT count(*) AS n FROM triples"
    flights.run("SELECT happi_create_sql_view('likely', %s, threshold => 0.2)", query)
    assert explorer.api("view", view="likely")["distribution"]["hasLimit"]
    assert explorer.api("answers", query=f"({query}) LIMIT 2")["distribution"]["hasLimit"]
    assert not explorer.api("answers", query=query)["distribution"]["hasLimit"]
