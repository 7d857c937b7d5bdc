import pytest

XSD = "http://www.w3.org/2001/XMLSchema#"
CELLS = [
    "SIN",
    "<SIN>",
    '"SIN"',
    f'"SIN"^^<{XSD}string>',
    '"SIN"@en-GB',
    "42",
    "042",
    f'"42"^^<{XSD}integer>',
    f'"042"^^<{XSD}integer>',
    f'"-1.50"^^<{XSD}decimal>',
    "concept:city:paris",
    "<http://example.org/a>",
    "Barack Obama",
    "_:b1",
    "it's \\ 100%; --\t$1",
    '"caf\\u00E9 \\"x\\""',
]


@pytest.mark.parametrize(
    ("term", "matches"),
    [
        ("<SIN>", ["SIN", "<SIN>"]),
        ('"SIN"', ["SIN", '"SIN"', f'"SIN"^^<{XSD}string>']),
        (":SIN", ["SIN"]),
        ('"SIN"@EN-gb', ['"SIN"@en-GB']),
        ("42", ["42", f'"42"^^<{XSD}integer>']),
        ("042", ["042", f'"042"^^<{XSD}integer>']),
        ("-1.50", [f'"-1.50"^^<{XSD}decimal>']),
        ("concept:city:paris", ["concept:city:paris"]),
        ("ex:a", ["<http://example.org/a>"]),
        ("'Barack Obama'", ["Barack Obama"]),
        ('"<SIN>"', []),
        ('"_:b1"', []),
        ('"it\'s \\\\ 100%; --\t$1"', ["it's \\ 100%; --\t$1"]),
        ("'café \"x\"'", ['"caf\\u00E9 \\"x\\""']),
        ("'\\u0000'", []),
    ],
)
@pytest.mark.parametrize("conforming", ["on", "off"])
def test_what_a_term_matches(db, term, matches, conforming):
    db.graph((cell, "is", cell, 1) for cell in CELLS)
    db.run(f"SET standard_conforming_strings = {conforming}")
    found = db.terms(f"PREFIX ex: <http://example.org/> SELECT ?cell {{ ?cell :is {term} }}")
    assert sorted(cell for (cell,) in found) == sorted(matches)
    assert not db.notices


def test_a_declared_empty_prefix_makes_iris(db):
    db.graph((cell, "is", cell, 1) for cell in [*CELLS, "a"])
    assert list(db.terms("PREFIX : <http://example.org/> SELECT ?c { ?c <is> :a }")) == [("<http://example.org/a>",)]


def test_a_missing_prefix_is_suggested(db):
    db.graph([("a", "<http://xmlns.com/foaf/0.1/knows>", "b", 1)])
    assert db.answers("SELECT * { ?s foaf:knows ?o }") == {}
    (warning,) = db.notices
    assert "foaf:knows" in warning and "PREFIX foaf:" in warning
