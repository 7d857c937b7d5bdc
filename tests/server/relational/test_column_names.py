import pytest

from happi_pg import naming
from tests.support.database import happi

SQL = "SELECT x.id, y.id, x.prob, 1 AS prob_low FROM scratch.u x, scratch.u y"
TYPED = ["id", "id_1", "row_prob", "row_prob_low", "prob", "prob_low", "prob_high"]


@pytest.fixture
def table(db):
    db.run("CREATE TABLE u (id int PRIMARY KEY, prob float8); INSERT INTO u VALUES (7, 0.5); SELECT happi_track('u')")
    return db


def names(cursor):
    return [column.name for column in cursor.description]


def test_an_answer_keeps_its_own_prob_and_numbers_its_repeats(table):
    answer = {"id": 7, "id_1": 7, "prob": 0.5, "prob_low": 1}
    table.run("SELECT happi_create_sql_view('v', %s)", SQL)
    assert table.value("SELECT answer FROM happi_sql(%s)", SQL) == answer
    assert table.value("SELECT answer FROM happi_sql_trace(%s, '{\"id_1\": 7}')", SQL) == answer
    assert table.value("SELECT answer FROM happi_trace_view('v')") == answer


def test_typed_columns_never_share_a_name(table):
    assert names(table.run(table.value("SELECT happi_sql_compile(%s)", SQL))) == TYPED
    table.run("SELECT happi_create_sql_view('v', %s)", SQL)
    table.run("UPDATE u SET prob = 0.2")
    assert names(table.run("TABLE v")) == TYPED and table.rows("TABLE v") == [(7, 7, 0.2, 1, 0.2, 0.2, 0.2)]
    assert table.rows("SELECT * FROM happi_verify('v')") == []
    printed = happi("query", "--dsn", table.dsn, "--sql", SQL, "--output", "csv").stdout
    assert printed.split() == [",".join(TYPED), "7,7,0.2,1,0.2,0.2,0.2"]


def test_a_variable_named_prob(flights):
    sparql = "SELECT ?prob { :DEL ?p ?prob }"
    assert names(flights.run(flights.value("SELECT happi_compile(%s)", sparql))) == ["row_prob", "prob"]
    flights.run("SELECT happi_create_view('v', %s)", sparql)
    assert flights.rows("SELECT row_prob, prob FROM v") == [("MUN", 0.6)]


def test_a_new_name_is_never_one_of_the_querys_own():
    assert naming.distinct(["a", "a", "a_1", "a"]) == ["a", "a_2", "a_1", "a_3"]
    assert naming.beside_probabilities(["prob", "row_prob"]) == ["row_prob_1", "row_prob"]
    assert naming.distinct(["é" * 31 + "x"] * 2)[1] == "é" * 30 + "_1"
