import csv
import io
import json
import os

import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.support.database import FLIGHTS, ONE_STOP, happi


@pytest.fixture
def flights_file(tmp_path):
    path = tmp_path / "flights.tsv"
    path.write_text("".join("\t".join(map(str, fact)) + "\n" for fact in FLIGHTS))
    return path


def test_demo_leaves_nothing_behind(db):
    relations = db.value("SELECT count(*) FROM pg_class")
    demo = happi("demo", "--dsn", db.dsn)
    assert demo.returncode == 0 and "e1*e3 + e2*e3 - e1*e2*e3" in demo.stdout
    assert db.value("SELECT count(*) FROM pg_class") == relations


def test_query_prints_likeliest_first(db, flights_file):
    def query(*options):
        return happi("query", ONE_STOP, "--dsn", db.dsn, "--data", flights_file, *options).stdout

    assert [line.split() for line in query().splitlines()[2:]] == [
        ["SIN", "MUN", "0.564"],
        ["DEL", "BAR", "0.48"],
        ["DEL", "JFK", "0.36"],
    ]
    assert json.loads(query("--output", "json", "--threshold", "0.5")) == [
        {"answer": {"city1": "SIN", "city3": "MUN"}, "prob": 0.564, "prob_low": 0.564, "prob_high": 0.564}
    ]
    assert list(csv.reader(io.StringIO(query("--output", "csv"))))[:2] == [
        ["city1", "city3", "prob", "prob_low", "prob_high"],
        ["SIN", "MUN", "0.564", "0.564", "0.564"],
    ]


def test_load_needs_a_flag_for_a_graph_with_facts(db, flights_file):
    def load(*flags):
        result = happi("load", flights_file, "--dsn", db.dsn, "--graph", "scratch.g", *flags)
        return result.returncode, db.value("SELECT count(*) FROM g")

    assert [load(), load(), load("--append"), load("--replace")] == [(0, 5), (1, 5), (0, 10), (0, 5)]


def test_libpq_variables_choose_the_server(flights, tmp_path):
    parts = conninfo_to_dict(flights.dsn)
    environment = {
        **os.environ,
        "PGHOST": parts["host"],
        "PGUSER": parts["user"],
        "PGDATABASE": parts["dbname"],
    }
    (tmp_path / "q.rq").write_text("ASK { :SIN ?p ?o }")
    result = happi("query", "-f", tmp_path / "q.rq", "--graph", "scratch.triples", env=environment)
    assert result.stdout.split()[-1] == "0.94"


def test_errors_go_to_standard_error_without_a_traceback(db, new_database, tmp_path):
    for arguments, message in [
        (["SELECT ?s {", "--dsn", db.dsn], "line 1, column 12"),
        (["ASK {}", "--dsn", db.dsn, "--output", "csv"], '"triples" does not exist'),
        (["ASK {}", "--dsn", new_database(extension=False).dsn], "CREATE EXTENSION"),
        (["ASK {}", "--dsn", f"host={tmp_path}"], "connection"),
    ]:
        result = happi("query", *arguments)
        assert (result.returncode, result.stdout) == (1, "")
        assert message in result.stderr and "Traceback" not in result.stderr
