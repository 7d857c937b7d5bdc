import pytest

from happi_pg.errors import QuerySyntaxError, TooComplex, Unsupported
from happi_pg.sparql import grammar
from happi_pg.sparql.translate import translate


@pytest.mark.parametrize(
    ("query", "name"),
    [
        ("CONSTRUCT { ?s ?p ?o } WHERE { ?s ?p ?o }", "CONSTRUCT"),
        ("DESCRIBE <a>", "DESCRIBE"),
        ("SELECT * FROM <file:///a> { ?s ?p ?o }", "FROM"),
        ("SELECT * { GRAPH ?g { ?s ?p ?o } }", "GRAPH"),
        ("SELECT * { SERVICE <x:y> { ?s ?p ?o } }", "SERVICE"),
        ("SELECT (COUNT(*) AS ?n) { ?s ?p ?o }", "aggregate"),
        ("SELECT ?s { ?s ?p ?o } GROUP BY ?s", "GROUP BY"),
        ("SELECT ?s { ?s ?p ?o } HAVING (?s)", "HAVING"),
        ("PREFIX x: <x:> INSERT DATA { x:a x:b x:c }", "INSERT"),
        ("load <x:y>", "LOAD"),
    ],
)
def test_unsupported_features_are_named(query, name):
    with pytest.raises(Unsupported, match=name):
        translate(query)


@pytest.mark.parametrize(
    ("query", "place"),
    [
        ("SELEKT ?s { ?s ?p ?o }", "line 1, column 1"),
        ("SELECT ?s\nWHERE {\n  ?s ?p ?o .\n  ?s ?q %\n}", "line 4, column 9"),
        ("SELECT ?s { ?s ?p ?o", "line 1, column 21, at the end"),
        ("ASK { ?s ?p '\\uD800' }", "line 1, column 14"),
        ("", "line 1, column 1"),
    ],
)
def test_syntax_errors_give_line_and_column(query, place):
    with pytest.raises(QuerySyntaxError, match=place):
        translate(query)


def test_star_selects_variables_in_order_of_appearance():
    query = translate("SELECT * { ?z ?y [ ?x _:b ] . ?a ?y ?z }")
    assert [variable.name for variable in query.variables] == ["z", "y", "x", "a"]


@pytest.mark.parametrize(
    "query",
    [
        "ASK { " + "?s ?p ?o . " * 101 + "}",
        "ASK { " + "?s ?p ?o . " * 5000 + "}",
        "ASK " + "{" * 500 + "}" * 500,
        "ASK {}" + " " * 100_000,
    ],
    ids=["patterns", "many patterns", "nesting", "length"],
)
def test_limits(query):
    with pytest.raises(TooComplex), grammar.room_to_recurse():
        translate(query)
