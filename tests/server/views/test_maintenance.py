import pytest

from tests.support import oracle
from tests.support.database import ONE_STOP
from tests.support.views import counters

ADD_E6 = "INSERT INTO triples (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2)"


def create(db, sparql=ONE_STOP, options=""):
    return db.value(f"SELECT happi_create_view('v', %s {options})", sparql)


def shown(db):
    return db.rows("SELECT city1, city3, prob FROM v ORDER BY 1, 2")


def test_table_2_of_the_paper(flights):
    assert create(flights) == 3
    assert [column.name for column in flights.run("TABLE v").description] == [
        *("city1", "city3", "prob", "prob_low", "prob_high")
    ]
    flights.run(ADD_E6)
    assert shown(flights) == [("DEL", "BAR", 0.544), ("DEL", "JFK", 0.408), ("SIN", "MUN", 0.6392)]
    assert counters(flights, "v") == {"added": 3}


def test_the_papers_update_is_an_offset(flights):
    create(flights)
    flights.run("UPDATE triples SET prob = 0.6 WHERE id = 2")
    assert shown(flights)[2] == ("SIN", "MUN", 0.552)
    assert counters(flights, "v") == {"offset": 1}


def test_a_deletion_rebuilds_only_the_answers_that_used_the_fact(flights):
    create(flights)
    flights.run("DELETE FROM triples WHERE id = 2")
    assert shown(flights)[2] == ("SIN", "MUN", 0.48)
    assert counters(flights, "v") == {"rebuilt": 1}


def test_the_threshold_puts_work_off(flights):
    def stored():
        view_id = flights.value("SELECT id FROM happi._views")
        return flights.rows(f"SELECT prob, prob_high FROM happi._view_{view_id}_answers WHERE terms = '{{DEL,JFK}}'")

    assert create(flights, options=", threshold => 0.5") == 1
    flights.run(ADD_E6)
    assert shown(flights) == [("DEL", "BAR", 0.544), ("SIN", "MUN", 0.6392)]
    assert counters(flights, "v") == {"added": 2, "postponed": 1}
    assert stored() == [(None, pytest.approx(0.4368))]
    flights.run("SELECT happi_refresh('v')")
    assert stored() == [(0.408, 0.408)]


def test_an_answer_that_was_put_off_can_cross_the_threshold_both_ways(flights):
    create(flights, options=", threshold => 0.51")
    flights.run(ADD_E6)
    flights.run("UPDATE triples SET prob = 0.75 WHERE id = 5")
    assert ("DEL", "JFK", 0.51) in shown(flights)
    flights.run("UPDATE triples SET prob = 0.7499 WHERE id = 5")
    assert [row[1] for row in shown(flights)] == ["BAR", "MUN"]


def test_only_changed_rows_are_written(flights):
    create(flights)
    flights.run("""
        CREATE TABLE audit (operation text, city3 text);
        CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN INSERT INTO audit VALUES (TG_OP, coalesce(NEW.city3, OLD.city3)); RETURN NULL; END $$;
        CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON v FOR EACH ROW EXECUTE FUNCTION audit();
        CREATE INDEX ON v (prob);
        UPDATE triples SET prob = 0.5 WHERE id = 4;
        UPDATE triples SET predicate = 'A9' WHERE id = 3;
        DELETE FROM triples WHERE id = 5;
        SELECT happi_refresh('v', rebuild => true)""")
    assert flights.rows("TABLE audit") == [("UPDATE", "BAR"), ("DELETE", "JFK")]


def test_a_trigger_on_the_view_may_write_the_graph(flights):
    create(flights)
    flights.run("""
        CREATE FUNCTION cancel() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN DELETE FROM triples WHERE id = 4; RETURN NULL; END $$;
        CREATE TRIGGER cancel AFTER UPDATE ON v FOR EACH ROW EXECUTE FUNCTION cancel()""")
    flights.run(ADD_E6)
    assert shown(flights) == [("DEL", "JFK", 0.408), ("SIN", "MUN", 0.6392)]


def test_unrelated_changes_never_reach_python(flights, connect):
    create(flights, "SELECT ?a { ?a <A2> ?b }")
    writer = connect()
    writer.run("""ALTER TABLE triples ADD note json; UPDATE triples SET note = '{}';
                  UPDATE triples SET prob = 0.1 WHERE predicate = 'A1'; DELETE FROM triples WHERE predicate = 'A4'""")
    assert "plpython" not in writer.value("SELECT pg_read_file('/proc/self/maps', 0, 1000000)")
    assert counters(flights, "v") == {}


def test_a_large_change_rebuilds(flights):
    create(flights)
    flights.insert((f"n{n}", "A1", "SIN", 0.5) for n in range(2000))
    assert counters(flights, "v") == {"rebuilds": 1}
    assert flights.value("SELECT count(*) FROM v WHERE prob = 0.47") == 2000


def test_the_index_of_facts_stays_small_under_churn(db):
    db.graph([("a", "p", "b", 0.5), *(("b", "q", f"c{n}", 0.5) for n in range(200))])
    create(db, "SELECT ?a ?c { ?a :p ?b . ?b :q ?c }")
    for round_number in range(40):
        db.run("UPDATE triples SET subject = %s WHERE id = 1", f"a{round_number}")
    view_id = db.value("SELECT id FROM happi._views")
    assert db.value(f"SELECT count(*) FROM happi._view_{view_id}_uses") < 3000
    db.run("UPDATE triples SET prob = 0.1 WHERE id = 7")
    assert db.rows("SELECT * FROM happi_verify('v')") == [] and "rebuilds" not in counters(db, "v")


def test_a_large_answer_is_maintained_alone(db):
    db.graph([("a", "p", f"b{n}", 0.01) for n in range(100)] + [("z", "p", "b", 0.5)])
    create(db, "SELECT ?s { ?s :p ?o }")
    db.run("UPDATE triples SET prob = 0.5 WHERE id = 1")
    assert db.value("SELECT prob FROM v WHERE s = 'a'") == pytest.approx(1 - 0.5 * 0.99**99, rel=1e-12)
    assert counters(db, "v") == {"solved": 1}


def test_a_hard_answer_gets_bounds_under_the_recorded_settings(db):
    db.graph([])
    db.run("SET happi.answer_timeout = '20ms'")
    create(db, oracle.TRIANGLE, ", method => 'worlds'")
    db.run("SET happi.answer_timeout = 0")
    db.insert(oracle.tangled_graph())
    db.run("DELETE FROM triples WHERE id = 1")
    ((prob, low, high),) = db.rows("TABLE v")
    assert low < prob < high and counters(db, "v")["bounded"] == 1
    assert "happi.answer_timeout" in db.notices[-1]
    assert db.rows("SELECT * FROM happi_verify('v')") == []
    assert db.value("SHOW happi.answer_timeout") == "0"


def test_long_terms_do_not_fail_the_writer(flights):
    create(flights)
    flights.run("""INSERT INTO triples (subject, predicate, object)
                   SELECT 'DEL', 'A1', string_agg(md5(n::text), '') FROM generate_series(1, 300) n""")
    flights.run("UPDATE triples SET prob = 0.5 WHERE id = 6")
    assert flights.rows("SELECT prob FROM v WHERE length(city3) = 9600") == [(0.47,)]
    assert flights.rows("SELECT * FROM happi_verify('v')") == []


def test_a_deferred_view_waits_for_refresh(flights):
    create(flights, options=", mode => 'deferred'")
    flights.run(ADD_E6)
    flights.run("UPDATE triples SET prob = 0.1 WHERE id IN (4, 5)")
    described = "SELECT name, graph, query, mode, threshold, pending_changes, size > 0 FROM happi.views"
    assert flights.rows(described) == [("v", "triples", ONE_STOP, "deferred", 0, 3, True)]
    assert shown(flights)[0] == ("DEL", "BAR", 0.48)
    flights.run("SELECT happi_refresh('v')")
    assert shown(flights)[0] == ("DEL", "BAR", 0.068)
    assert flights.value("SELECT pending_changes FROM happi.views") == 0
    assert "rebuilds" not in counters(flights, "v")


def test_verify_finds_each_kind_of_damage_and_refresh_mends_it(flights):
    create(flights)
    flights.run("""UPDATE v SET prob = 0.9, prob_low = 0.9, prob_high = 0.9 WHERE city3 = 'BAR';
                   UPDATE v SET city3 = 'LAX' WHERE city3 = 'JFK'""")
    assert flights.rows("SELECT problem, answer ->> 'city3', stored, expected FROM happi_verify('v') ORDER BY 2") == [
        ("the probability differs", "BAR", 0.9, 0.48),
        ("the answer is missing", "JFK", None, 0.36),
        ("the row is no answer", "LAX", 0.36, None),
    ]
    flights.run("SELECT happi_refresh('v', rebuild => true)")
    trigger = flights.value("SELECT tgname FROM pg_trigger WHERE tgname LIKE 'happi%delete'")
    flights.run(f"DROP TRIGGER {trigger} ON triples; ALTER TABLE triples DISABLE TRIGGER USER")
    problems = [problem for (problem,) in flights.rows("SELECT problem FROM happi_verify('v')")]
    assert sorted(problem.split(" is ")[1][:7] for problem in problems) == ["disable"] * 4 + ["missing"]
    flights.run(ADD_E6)
    flights.run("SELECT happi_refresh('v')")
    assert flights.rows("SELECT * FROM happi_verify('v')") == []
    assert shown(flights)[0] == ("DEL", "BAR", 0.544)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'v', 'SELECT ?xmin { ?xmin ?p ?o }'", "22023 ?xmin cannot be the name"),
        ("'v', 'ASK {}', mode => 'lazy'", "22023 there is no mode 'lazy'"),
        ("'triples', 'ASK {}'", '42P07 relation "triples" already exists'),
        ("'pg_temp.v', 'ASK {}'", "0A000 a live view cannot be temporary"),
    ],
)
def test_bad_arguments(flights, arguments, message):
    assert flights.error(f"SELECT happi_create_view({arguments})").startswith(message)


@pytest.mark.parametrize("earlier_facts", [0, 3000])
@pytest.mark.parametrize(
    "create",
    [
        "happi_create_view('v', 'SELECT ?a ?c { ?a <p> ?b . ?b <q> ?c }', 'job')",
        "happi_create_view('v', 'SELECT ?a { ?a <p> ?b FILTER NOT EXISTS { ?b <q> ?c } }', 'job')",
        """happi_create_sql_view('v', $$SELECT a.subject FROM job a JOIN job b ON b.subject = a.object
                                        WHERE a.predicate = 'p' AND b.predicate = 'q'$$)""",
    ],
)
def test_a_write_does_not_read_all_of_a_predicate_that_the_statistics_lack(db, create, earlier_facts):
    insert = """INSERT INTO job (subject, predicate, object, prob)
                SELECT n, {}, n + 1, 0.5 FROM generate_series({}, {}) n"""
    predicate = "(ARRAY['p', 'q'])[(n & 1) + 1]"
    db.run("SELECT happi_create_graph('job')")
    if earlier_facts:
        db.run(insert.format("n & 3", -earlier_facts, -1) + "; ANALYZE job")
    db.run(f"SELECT {create}; BEGIN; {insert.format(predicate, 1, 4000)}")
    entries_read = """SELECT pg_stat_get_xact_tuples_returned('job'::regclass)
                             + sum(pg_stat_get_xact_tuples_returned(indexrelid))
                      FROM pg_index WHERE indrelid = 'job'::regclass"""
    before = db.value(entries_read)
    if "sql_view" not in create:
        # The rebuild of a view in SQL is planned as its query would be.
        assert before < 100_000
    for n in (4001, 4002):
        db.run(insert.format(predicate, n, n))
    assert db.value(entries_read) - before < 100
    db.run("COMMIT")
    assert db.rows("SELECT happi_verify('v')") == []
