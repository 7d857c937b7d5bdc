import pytest

from happi_pg.errors import QuerySyntaxError, TooComplex, Unsupported
from happi_pg.planning.syntax import interrupts
from happi_pg.sparql.parsing.query_translator import translate


@pytest.mark.parametrize(
    ("query", "name"),
    [
        ("CONSTRUCT { ?s ?p ?o } WHERE { ?s ?p ?o }", "CONSTRUCT"),
        ("DESCRIBE <a>", "DESCRIBE"),
        ("SELECT * FROM <file:///a> { ?s ?p ?o }", "FROM"),
        ("SELECT * { GRAPH ?g { ?s ?p ?o } }", "GRAPH"),
        ("SELECT * { SERVICE <x:y> { ?s ?p ?o } }", "SERVICE"),
        ("PREFIX x: <x:> INSERT DATA { x:a x:b x:c }", "INSERT"),
        ("load <x:y>", "LOAD"),
        ("SELECT * { { SELECT * { ?s ?p ?o } LIMIT 1 } }", "LIMIT"),
        ("ASK { ?s DISTINCT(:p) ?o }", "DISTINCT"),
        ("ASK { FILTER <x:f>(1) }", "<x:f>"),
        ("ASK { FILTER <http://www.w3.org/2001/XMLSchema#integer>(1, 2) }", "2 arguments"),
        *((f"ASK {{ FILTER {name}() }}", name) for name in ("RAND", "NOW", "UUID", "STRUUID", "BNODE")),
        *((f"ASK {{ FILTER {name}(1) }}", name) for name in ("MD5", "SHA1", "SHA256", "SHA384", "SHA512")),
        *((f"ASK {{ FILTER {name}(1) }}", name) for name in ("TZ", "TIMEZONE")),
    ],
)
def test_unsupported_features_are_named(query, name):
    with pytest.raises(Unsupported, match=name) as caught:
        translate(query)
    assert caught.value.hint


@pytest.mark.parametrize(
    ("query", "place"),
    [
        ("SELEKT ?s { ?s ?p ?o }", "line 1, column 1"),
        ("SELECT ?s\nWHERE {\n  ?s ?p ?o .\n  ?s ?q %\n}", "line 4, column 9"),
        ("SELECT ?s { ?s ?p ?o", "line 1, column 21, at the end"),
        ("ASK { ?s ?p '\\uD800' }", "line 1, column 14"),
        ("", "line 1, column 1"),
        ("ASK {\r# c\r\n ?s ?p }", "line 3, column 8"),
    ],
)
def test_syntax_errors_give_line_and_column(query, place):
    with pytest.raises(QuerySyntaxError, match=place):
        translate(query)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELEKT ?s {}", "ASK, BASE, PREFIX or SELECT"),
        ("ASK { ?a worksfor ?b }", "a variable, an IRI or '('"),
        ("ASK { FILTER(?a > ) }", "an expression"),
        ("ASK { FILTER(?a ?b) }", "an operator or ')'"),
        ("ASK {} LIMIT x", "an integer"),
        ("ASK {} ORDER ?x", "BY"),
        ("ASK { FILTER NOT { } }", "EXISTS"),
        ("ASK { BIND(1 AS ?) }", "a variable"),
        ("PREFIX <x:> ASK {}", "a declaration like PREFIX name: <IRI>"),
        ("ASK {} }", "LIMIT, OFFSET, ORDER, VALUES or the end of the query"),
        ("@prefix x: <x:> . ASK {}", "a declaration like PREFIX name: <IRI>"),
    ],
)
def test_syntax_errors_say_what_was_expected(query, expected):
    with pytest.raises(QuerySyntaxError) as caught:
        translate(query)
    assert str(caught.value).endswith(f": expected {expected}")


@pytest.mark.parametrize(
    ("query", "wrong", "right"),
    [
        ("ASK { ?a @ ?b }", "worksfor", "<worksfor>"),
        ("ASK { ?a @ ?b }", "age", "<age>"),
        ("ASK { ?a @ ?b }", "part-of", "<part-of>"),
        ("ASK { ?a :p @ }", "Zürich", "<Zürich>"),
        ("ASK { @ :p ?b }", "value", "<value>"),
        ("ASK { ?a @ ?b }", "<flies to>", "<flies%20to>"),
        ("ASK { ?a @ ?b }", '"flies to"', "<flies%20to>"),
        ("ASK { ?a @ ?b }", "http://example.org/p", "<http://example.org/p>"),
        ("SELECT @ {}", "name", "?name"),
        ("ASK { FILTER(?a = @) }", "Paris", '"Paris"'),
        ("ASK { ?a :p ?b . @ {} }", "optinal", "OPTIONAL"),
        ("ASK { FILTER(@(?a)) }", "strlenn", "STRLEN"),
    ],
)
def test_a_hint_gives_what_parses(query, wrong, right):
    with pytest.raises(QuerySyntaxError) as caught:
        translate(query.replace("@", wrong))
    assert right in caught.value.hint
    translate(query.replace("@", right))


@pytest.mark.parametrize(
    ("unusual", "usual"),
    [
        (r"""?s :p "it\'s" """, """?s :p "it's" """),
        (r"""?s :p 'a\"b' """, """?s :p 'a"b' """),
        (r'''?s :p """it\'s""" ''', """?s :p "it's" """),
        (r"""?s :p '''a\"b\\n''' """, r"""?s :p 'a"b\\n' """),
        ("?s :p ('a''b')", "?s :p ('a' 'b')"),
        ("?s :p 'a' @en", "?s :p 'a'@en"),
        ("?s :p 'a' ^^ # why\n <x:t>", "?s :p 'a'^^<x:t>"),
        ("?s :p * ?o", "?s :p* ?o"),
        ("?s (:p|:q)\n+ ?o", "?s (:p|:q)+ ?o"),
        ("?s :p ? ?o", "?s :p? ?o"),
        ("?s :p??o", "?s :p? ?o"),
        ("?s :p?o", "?s :p ?o"),
        ("?s<p>?é", "?s <p> ?é"),
        ("?s a?o", "?s a ?o"),
        ("?s :p+1", "?s :p +1"),
        ("?s :p ?o # one\r. ?o :q ?z # two\n", "?s :p ?o . ?o :q ?z"),
        ("?s :p '''a#\rb'''", r"?s :p 'a#\rb'"),
        ("{SELECT$s{$s :p 1FILTER($s)}}", "{ SELECT ?s { ?s :p 1 FILTER(?s) } }"),
    ],
)
def test_unusual_spellings_mean_the_same(unusual, usual):
    assert translate(f"SELECT * {{ {unusual} }}") == translate(f"SELECT * {{ {usual} }}")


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
    with pytest.raises(TooComplex), interrupts.room_to_recurse():
        translate(query)
