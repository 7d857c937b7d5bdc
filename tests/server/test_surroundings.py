"""Results do not depend on the caller's settings, on a column's type, or on where a call stands."""

import psycopg
import pytest

from tests.support import oracle
from tests.support.database import FLIGHTS, ONE_STOP

SUBJECTS = "SELECT ?s { ?s <p> ?o }"


@pytest.mark.parametrize("digits", [1, 0, -15])
@pytest.mark.parametrize("prob", [0.7, 0.1234567, 0.01])
def test_a_real_is_the_decimal_that_it_shows(db, prob, digits):
    db.run(f"""
        CREATE TABLE triples (id int PRIMARY KEY, subject text, predicate text, object text, prob real);
        INSERT INTO triples VALUES (1, 'a', 'p', 'b', {prob}), (2, 'b', 'p', 'b', 0); SELECT happi_attach('triples');
        SET extra_float_digits = {digits}""")
    assert db.value("SELECT count(*) FROM happi_query(%s, threshold => %s)", SUBJECTS, prob) == 1
    assert db.value("SELECT happi_create_view('v', %s, threshold => %s)", SUBJECTS, prob) == 1
    db.run(f"UPDATE triples SET prob = {prob}")
    assert db.value("SELECT count(*) FROM v WHERE prob = %s", prob) == 2
    assert db.value("SELECT happi_eval('e1') = %s", prob)
    assert db.value("SELECT happi_prob(ARRAY[id], ARRAY[prob]) = %s FROM triples WHERE id = 1", prob)


def test_a_threshold_keeps_its_digits(flights):
    flights.run("SET extra_float_digits = -14")
    assert flights.value("SELECT happi_create_view('v', %s, threshold => 0.4812345678)", ONE_STOP) == 1
    assert flights.value("SELECT threshold = 0.4812345678 FROM happi.views")


@pytest.mark.parametrize(
    "call",
    [
        "happi_query('ASK { ?s ?p ?o }', method => 'sample')",
        "happi_prob('ASK { ?s ?p ?o }', method => 'sample')",
        "happi_prob(provenance, 'sample') FROM happi_trace('ASK { ?s ?p ?o }')",
    ],
)
def test_every_estimate_of_a_do_block_gets_its_notice(flights, call):
    flights.run(f"DO $$ BEGIN PERFORM {call}; PERFORM {call}; END $$")
    assert len([notice for notice in flights.notices if "estimate" in notice]) == 2


def test_every_write_of_a_do_block_warns_of_its_bounds(db):
    db.graph(oracle.tangled_graph())
    db.run("SET happi.answer_timeout = '20ms'")
    db.run("SELECT happi_create_view('v', %s)", oracle.TRIANGLE)
    db.notices.clear()
    db.run("DO $$ BEGIN DELETE FROM triples WHERE id = 1; DELETE FROM triples WHERE id = 2; END $$")
    assert len([notice for notice in db.notices if "happi.answer_timeout" in notice]) == 2


@pytest.mark.parametrize(
    "statement",
    [
        f"SELECT happi_query('{oracle.TRIANGLE}', method => 'worlds')",
        f"SET happi.answer_timeout = '10ms'; SELECT happi_prob('{oracle.TRIANGLE}')",
        f"SET happi.answer_timeout = 0; SET statement_timeout = '1s'; SELECT happi_query('{oracle.TRIANGLE}')",
        "SELECT happi_trace('ASK { ?s <r> ?o FILTER REGEX(?s, CONCAT(?o, \"\\\\p{L}\")) }')",
        f"SELECT happi_create_view('v', '{oracle.TRIANGLE}', method => 'worlds')",
        "SELECT happi_create_view('v', 'SELECT ?s { ?s <q> ?o }'); ALTER TABLE v ADD CHECK (prob > 0.5); "
        "UPDATE triples SET predicate = 'q' WHERE id = 1",
    ],
    ids=["limit", "too hard", "cancel", "expression", "creation", "maintenance"],
)
def test_errors_do_not_quote_generated_sql(db, statement):
    db.graph(oracle.tangled_graph())
    with pytest.raises(psycopg.Error) as caught:
        db.run(statement)
    context = caught.value.diag.context or ""
    assert len(context) < 700 and " FROM " not in context, context


@pytest.mark.parametrize("path", ["''", "pg_catalog, pg_temp"])
def test_a_graph_is_found_without_a_search_path(flights, path):
    """As in a restore, and in every materialized view from PostgreSQL 17 on."""
    flights.run(f"CREATE MATERIALIZED VIEW m AS SELECT *, happi_prob('ASK {{}}') FROM happi_query('{ONE_STOP}')")
    flights.run(f"DELETE FROM triples WHERE id = 1; SET search_path = {path}; REFRESH MATERIALIZED VIEW scratch.m")
    assert flights.value("SELECT sum(prob)::numeric(3, 2)::float8 FROM scratch.m") == 1.26
    with flights.connection.transaction(force_rollback=True):
        flights.run("SELECT public.happi_create_graph('public.triples')")
        flights.insert(FLIGHTS, "public.triples")
        error = flights.error("REFRESH MATERIALIZED VIEW scratch.m")
    assert "scratch.triples or public.triples" in error and "graph => 'scratch.triples'" in error


def test_a_graph_off_the_search_path_is_not_guessed(flights):
    flights.run("SET search_path = public")
    assert flights.error("SELECT happi_query('ASK {}')").startswith("42P01")
