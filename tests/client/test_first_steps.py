"""What the command line says to someone who is new to it. The command runs in this process, on one connection."""

import contextlib
from itertools import pairwise
from xml.etree import ElementTree

import click
import pytest

from happi_pg.client import cli
from happi_pg.client.commands import doctor, output
from happi_pg.client.explaining import certainty
from happi_pg.client.target import Target, command_session
from happi_pg.errors import HappiError
from happi_pg.inference.provenance.value import Provenance
from happi_pg.relational import query_shape as sql_shape
from happi_pg.relational.parsing import skeletons
from happi_pg.relational.parsing.tokens import tokenize
from happi_pg.sparql import query_shape as sparql_shape
from happi_pg.sparql.parsing import query_parser
from tests.support.database import Database

RANKED = [("a", "p", "x", 0.1), ("b", "p", "x", 0.9)]


@pytest.fixture
def happi(db, monkeypatch, capsys):
    monkeypatch.setattr(Target, "connect", lambda _: contextlib.nullcontext(command_session(db.connection)))

    def run(*arguments):
        cli.happi.main(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr()

    return run


def test_a_missing_graph_gets_the_others_or_the_way_to_load_one(db, happi):
    with pytest.raises(HappiError, match='"triples" does not exist') as caught:
        happi("query", "ASK {}")
    assert "happi load FILE" in caught.value.hint and "--data FILE" in caught.value.hint
    for name in ("airports", "flights"):
        db.graph([], name)
    with pytest.raises(HappiError) as caught:
        happi("explain", "ASK {}", "--graph", "fligths")
    assert "one of: flights, airports." in caught.value.hint


@pytest.mark.parametrize("name", ["q.rq", "../queries/q.sql", "my query", "-"])
def test_a_file_name_in_place_of_the_query(happi, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my query").write_text("ASK {}")
    with pytest.raises(click.UsageError, match="-f FILE"):
        happi("query", name)


def test_a_limit_points_to_top(db, happi):
    db.graph(RANKED)
    query = "SELECT ?s { ?s ?p ?o }"
    cut, top = happi("query", f"{query} LIMIT 1"), happi("query", query, "--top", 1)
    assert cut.out.split()[-2:] == ["a", "0.1"] and "--top K" in cut.err
    assert top.out.split()[-2:] == ["b", "0.9"] and not top.err
    assert not happi("query", f"{query} ORDER BY ?s LIMIT 1").err
    assert "leave them out" in happi("query", f"{query} ORDER BY ?s LIMIT 1", "--top", 1).err


@pytest.mark.parametrize(
    ("text", "graph", "is_cut"),
    [
        ("SELECT * { ?s <x:#p> ')' }limit1", "g", True),
        ("SELECT * { ?s ?p 'it\\'s LIMIT 1'; :limit 5; ?offset 1 } # LIMIT 1", "g", False),
        ("SELECT '(' FROM t FETCH FIRST ROW ONLY", None, True),
        ("(SELECT a FROM t LIMIT 1 + 1)", None, True),
        ("SELECT a FROM t LIMIT ALL", None, False),
        ("SELECT $$limit 1$$, limit1 FROM (SELECT 1 LIMIT (1) OFFSET 1) t -- LIMIT 1", None, False),
    ],
)
def test_which_queries_are_cut(text, graph, is_cut):
    if graph:
        has_limit = sparql_shape.has_limit(query_parser.parse(text))
    else:
        has_limit = sql_shape.has_limit(skeletons.parse(tokenize(text)))
    assert has_limit == is_cut


def test_only_a_false_ask_prints_0(db, happi):
    db.graph(RANKED)
    assert happi("query", "ASK { :x :p ?o }").out.split() == ["prob", "----", "0"]
    assert happi("query", "ASK { :a :p ?o }").out.split()[2:] == ["0.1"]
    assert happi("query", "ASK { :a :p ?o }", "--threshold", 0.5).out.split()[2:] == []
    assert happi("query", "ASK { :a :p ?o } LIMIT 0").out.split()[2:] == []


def test_a_warning_is_shown_once(flights, capsys):
    with Target(flights.dsn, None).connect() as connection:
        for _ in range(2):
            connection.execute("DO $$ BEGIN RAISE WARNING 'mind' USING HINT = 'this'; END $$")
    assert capsys.readouterr().err == "warning: mind\nhint: this\n"


@pytest.mark.parametrize(
    ("probs", "pattern", "shown"),
    [
        ([0.5] * 60, "?s :p ?o", "0.9999999999 or more, but not 1"),
        ([1 - 1e-12], "?s :p ?o", "0.9999999999 or more, but not 1"),
        ([1e-20], "FILTER NOT EXISTS { ?s :p ?o }", "0.9999999999 or more, but not 1"),
        ([1e-200] * 2, "0 :p ?a . 1 :p ?b", "above 0, but too small to compute"),
        ([0.5, 1], "?s :p ?o", "1"),
        ([0.5], "{ ?s :p ?o } UNION { FILTER NOT EXISTS { ?s :p ?o } }", "1"),
    ],
)
def test_explain_says_0_or_1_only_of_what_is_certain(db, happi, probs, pattern, shown):
    db.graph((str(n), "p", "o", prob) for n, prob in enumerate(probs))
    assert happi("explain", f"ASK {{ {pattern} }}").out.splitlines()[1] == f"Probability: {shown}"


def test_alternatives_that_leave_no_rest_are_certain(db, happi):
    db.graph([("a", "p", "x", 0.3), ("a", "p", "y", 0.7)])
    db.run("SELECT happi_correlate('triples', exclusive_by => ARRAY['subject'])")
    assert "Probability: 1\n" in happi("explain", "ASK { ?s ?p ?o }").out
    db.run("UPDATE triples SET prob = prob - 1e-12")
    assert "but not 1" in happi("explain", "ASK { ?s ?p ?o }").out


def test_an_impossible_answer_stays_so():
    assert not certainty.can_hold(Provenance([(1, 2)], {1: 0.5, 2: 0.0}))
    assert not certainty.can_hold(Provenance([(1, 2)], {1: 0.5, 2: 0.5}, blocks={1: 1, 2: 1}))


def test_a_table_does_not_round_to_1():
    assert output.format_probability(*[1 - 1e-12] * 3) == "0.999999999999"
    assert output.format_probability(0.9999999, 0.9999998, 1) == "0.9999999 (between 0.9999998 and 1)"


def test_a_path_of_13_steps_fits_a_page(db, happi, tmp_path):
    names = [f"<http://example.org/resource/city/number_{n}>" for n in range(14)]
    db.graph((a, "<http://example.org/ontology/fliesTo>", b, 0.9999999) for a, b in pairwise(names))
    happi("explain", f"ASK {{ {names[0]} !<x:p>+ {names[-1]} }}", "--svg", tmp_path / "a.svg")
    root = ElementTree.parse(tmp_path / "a.svg").getroot()
    assert int(root.get("width")) < 600 and int(root.get("height")) < 1500
    assert sum(text.endswith("  0.9999999") for text in root.itertext()) == 13


def test_doctor_names_the_package_of_a_missing_plpython(db):
    with Database(db.dsn) as fresh, fresh.connection.transaction(force_rollback=True):
        fresh.run("UPDATE pg_proc SET probin = '$libdir/plpython3_gone' WHERE probin = '$libdir/plpython3'")
        major, (finding,) = (
            fresh.connection.info.server_version // 10_000,
            doctor._check_python(command_session(fresh.connection)),
        )
    assert finding.verdict == doctor.FAULT and f"postgresql-plpython3-{major}" in finding.remedy
