"""Each function on each kind of term, against pyoxigraph."""

import re

import pytest

from tests.support import oracle

XSD = "http://www.w3.org/2001/XMLSchema#"
TYPED = {
    "integer": ["0", "-7", "2", "x"],
    "decimal": ["2.5", "-0.5"],
    "double": ["2", "0.1", "INF"],
    "float": ["0.25"],
    "boolean": ["true", "false"],
    "dateTime": ["2020-02-29T10:00:00Z", "2020-02-29T12:00:00+02:00", "1999-12-31T23:59:59.5-05:00"],
    "unknown": ["a"],
}
CELLS = [
    *("<x:a>", '""', '"a"', '"Straße \\"b\\"\\n"', '"12"', '"ab"@en', '"a"@en-gb'),
    *(f'"{lexical}"^^<{XSD}{name}>' for name, lexicals in TYPED.items() for lexical in lexicals),
]
UNARY = [
    *(
        f"{name}(?a)"
        for name in [
            "STR",
            "LANG",
            "DATATYPE",
            "isIRI",
            "isBLANK",
            "isLITERAL",
            "isNUMERIC",
            "STRLEN",
            "UCASE",
            "LCASE",
        ]
    ),
    *(
        f"{name}(?a)"
        for name in [
            "ENCODE_FOR_URI",
            "ABS",
            "CEIL",
            "FLOOR",
            "ROUND",
            "YEAR",
            "MONTH",
            "DAY",
            "HOURS",
            "MINUTES",
            "SECONDS",
        ]
    ),
    *(f"<{XSD}{name}>(?a)" for name in ("integer", "decimal", "double", "boolean", "dateTime", "string")),
    *("-?a", "?a IN (2, 'a', <x:a>)", "?a NOT IN (2, 2.5)", "SUBSTR(?a, 2)", "SUBSTR(?a, 1, 3)", "STRLANG(?a, 'de')"),
    *("REGEX(?a, '^s.*\"$', 'im')", "REGEX(?a, 'b..$')", "REGEX(?a, 'b..$', 's')", "REGEX(?a, '\\\\d\\\\b')"),
    *("REGEX(?a, '(')", "REGEX(?a, 'a b', 'x')", "REGEX(?a, '.', 'q')", "REPLACE(?a, '(a)|1', '[$1]')"),
    *("LANGMATCHES(LANG(?a), 'EN')", "LANGMATCHES(LANG(?a), '*')", "STRDT(?a, <x:t>)", "IRI(CONCAT('x:', LANG(?a)))"),
]
BINARY = [
    *(f"?a {operator} ?b" for operator in ("=", "!=", "+", "*")),
    "IF(isNUMERIC(?a), ?a - ?b, 0)",
    *(
        f"{name}(?a, ?b)"
        for name in ["sameTerm", "CONTAINS", "STRSTARTS", "STRENDS", "STRBEFORE", "STRAFTER", "CONCAT"]
    ),
    *(
        f"IF(isNUMERIC(?a) && ?a = ?a || DATATYPE(?a) IN (<{XSD}string>, <{XSD}dateTime>), ?a {o} ?b, 0)"
        for o in ("<", ">=")
    ),
    "IF(?b IN (2, 0), ?a / ?b, 0)",
    "(?a > 0) || (?b > 0)",
    "(?a > 0) && !(?b > 0)",
    "COALESCE(?a + 1, ?b)",
]


def by_value(answers):
    """The specification leaves the spelling of a computed number open."""

    def value(term):
        number = re.fullmatch(rf'"([^"x]*)"\^\^<{XSD}(double|float|decimal)>', term)
        return f"{float(number[1]) + 0:.6g} {number[2]}" if number else term

    return {tuple((name, value(term)) for name, term in answer) for answer in answers}


@pytest.mark.parametrize("expression", UNARY + BINARY)
def test_agrees_with_pyoxigraph(db, expression):
    facts = [("<x:s>", "<x:p>", cell, 1) for cell in CELLS]
    db.graph(facts)
    query = f"SELECT * {{ <x:s> <x:p> ?a{', ?b' * (expression in BINARY)} BIND({expression} AS ?r) }}"
    assert by_value(db.answers(query)) == by_value(oracle.sparql_answers(query, facts))


@pytest.mark.parametrize(
    "test",
    [
        "!(xsd:double('NaN') < 1 || xsd:double('NaN') >= 1) && xsd:double('NaN') != xsd:double('NaN')",
        "1 NOT IN ()",
        "!BOUND(?difference)",
        "IF('a'@en, true, false) && IF('x'^^xsd:integer, false, true)",
    ],
)
def test_where_pyoxigraph_departs_from_the_specification(db, test):
    db.graph([])
    time = "'2020-01-01T00:00:00Z'^^xsd:dateTime"
    query = f"PREFIX xsd: <{XSD}> ASK {{ BIND({time} - {time} AS ?difference) FILTER({test}) }}"
    assert db.answers(query) == {(): 1}


@pytest.mark.parametrize(
    ("test", "passing"),
    [
        ("?o > 8", ["10", "1e3", "9.5"]),
        ("?o = 7", ["007"]),
        ("?o < 'a'", ["Zürich"]),
        ("?o = 'Zürich' && ?o = :Zürich && ?o = <Zürich> && sameTerm(?o, <Zürich>)", ["Zürich"]),
        ("isLITERAL(?o) && !isNUMERIC(?o)", ["Zürich", "paris"]),
        ("REGEX(?o, 'zÜ', 'i')", ["Zürich"]),
        ("STRSTARTS(STR(?o), '00')", ["007"]),
    ],
)
def test_a_bare_value_is_a_number_or_a_string(db, test, passing):
    db.graph(("s", "p", cell, 1) for cell in ["007", "10", "1e3", "9.5", "Zürich", "paris"])
    assert sorted(term for (term,) in db.terms(f"SELECT ?o {{ ?s ?p ?o FILTER({test}) }}")) == passing


def test_no_cell_can_fail_the_query(db):
    odd = [
        "1e999999999999",
        "1e-99999",
        "9" * 200_000,
        '"\\u0000"',
        '"\\uD800\\q"',
        "<\\u00>",
        '"',
        "",
        "(",
        "1e308",
        "0",
    ]
    odd += [f'"{lexical}"^^<{XSD}dateTime>' for lexical in ("2021-02-30T00:00:00", "-999999999-01-01T24:00:00+14:00")]
    db.graph(("s", "p", cell, 1) for cell in odd)
    binds = " ".join(f"BIND({expression} AS ?r{n})" for n, expression in enumerate([*UNARY, *BINARY, "?a / ?b"]))
    query = f"SELECT * {{ :s :p ?a, ?b FILTER(STRLEN(STR(?b)) < 99) {binds} BIND(SUBSTR('abc', ?a, ?b) AS ?part) }}"
    assert len(db.answers(query)) == len(odd) * (len(odd) - 1)


def test_a_regular_expression_that_cannot_be_translated_is_refused(flights):
    error = flights.error("SELECT happi_query(%s)", "ASK { ?s ?p ?o FILTER REGEX(?s, '\\\\p{Lu}') }")
    assert error.startswith("0A000 the regular expression")
    assert "List the characters" in error


def test_a_cast_to_a_string_spells_the_value(db):
    strings = {
        "decimal": {"1.0": "1", "-0.50": "-0.5", "-0.0": "0", "100": "100"},
        "integer": {"+007": "7", "x": "x"},
        "boolean": {"1": "true", "false": "false"},
        "double": {"1.0e0": "1", "1e6": "1.0E6", "-12.5e-8": "-1.25E-7", "1e-6": "0.000001", "-0e0": "-0"},
        "float": {"0.10": "0.1", "-INF": "-INF", "NaN": "NaN", "12345678": "1.2345678E7"},
        "dateTime": {
            "2020-01-10T10:00:00.500+00:00": "2020-01-10T10:00:00.5Z",
            "2020-01-10T10:00:10.0": "2020-01-10T10:00:10",
        },
    }
    cells = {f'"{lexical}"^^<{XSD}{name}>': text for name, pairs in strings.items() for lexical, text in pairs.items()}
    cells["007"] = "007"
    db.graph(("s", "p", cell, 1) for cell in cells)
    found = db.terms(f"SELECT ?o (<{XSD}string>(?o) AS ?text) {{ ?s ?p ?o FILTER(<{XSD}string>(1.0) = '1') }}")
    assert dict(found.keys()) == {cell: f'"{text}"' for cell, text in cells.items()}


@pytest.mark.parametrize(
    "test",
    [
        "LANG(?o) = 'en-gb' && LANGMATCHES(LANG(?o), 'en') && STR(?o) = 'hi' && STRLEN(?o) = 2",
        "sameTerm(UCASE(?o), 'HI'@en-GB--ltr) && !sameTerm(?o, 'hi'@en-gb) && !sameTerm(?o, 'hi'@en-gb--rtl)",
        "STRENDS(STR(DATATYPE(?o)), '#dirLangString') && EXISTS { ?s ?p 'hi'@EN-gb--ltr }",
    ],
)
def test_a_base_direction_is_no_part_of_the_language(db, test):
    db.graph([("s", "p", '"hi"@en-GB--ltr', 1)])
    assert db.answers(f"ASK {{ ?s ?p ?o FILTER({test}) }}") == {(): 1}


def test_the_hint_for_exists_in_order_by_can_be_followed(flights):
    error = flights.error("SELECT happi_query(%s)", "SELECT ?o { :DEL ?p ?o } ORDER BY EXISTS { ?o :A4 ?x }")
    assert error.startswith("0A000 EXISTS is not supported in ORDER BY") and "BIND(EXISTS" in error
    query = "SELECT ?o { :DEL ?p ?o BIND(EXISTS { ?o :A4 ?x } AS ?found) } ORDER BY ?found"
    assert flights.terms(query) == {("MUN",): pytest.approx(0.6)}
