"""A SQL_ASCII database gives what a UTF8 database gives, or refuses by name."""

import pytest

from tests.support.database import Database, happi

ASCII_CELLS = ["plain", '"Two words"@en', '""', '"\\u0041\\t"']
CELLS = [
    *ASCII_CELLS,
    *("Malmö", "é", "z", '"東京 😀"@ja', "<x:é>", "<x:\\u00E9>", '"Malm\\u00F6"', '"\\u07FF\\u0800\\uFFFD\\u0080"'),
    *('"\\U0001F600\\U0010FFFF"', '"\\uD83D\\uDE00é"', '"\\\\u00e9"', '"\\00e9\\+0000e9"'),
    # Escapes that stand for nothing.
    *('"é\\u0000"', '"\\uD83Dx"', '"\\uD83D"', '"\\uDE00"', '"\\uD83D\\u00e9"', '"\\U00110000"', '"\\UFFFFFFFF"'),
    *('"\\u00e9\\q"', '"\\u00e"', '"\\é"'),
]
ALIKE = [
    *("STR(?a)", "STRLEN(STR(?a))", "SUBSTR(?a, 2)", "SUBSTR(?a, 2, 3)", "SUBSTR(?a, 0, 2)", "SUBSTR(?a, 5, 0)"),
    *("ENCODE_FOR_URI(?a)", "STRBEFORE(?a, 'ö')", "STRAFTER(?a, '東')", "STRENDS(?a, 'ö')", "CONTAINS(?a, 'é')"),
    *("?a < 'é'", "?a = 'Malmö'", "IRI(?a)", "CONCAT(?a, 'é')", "LANGMATCHES(?a, 'É')", "STRLEN('\\u00e9')"),
    *("REGEX(?a, '^Mal|(京 )')", "REGEX(?a, 'ö$|\\\\.')", "REGEX(?a, 'é', 'q')", "REPLACE(?a, '(ö|😀)', 'é$1')"),
]
ONLY_FOR_ASCII = {
    "UCASE(?a)": "UCASE",
    "LCASE(?a)": "LCASE",
    "REGEX(?a, '^.$')": "REGEX",
    "REGEX(?a, 'PLAIN', 'i')": "REGEX",
    "REGEX(?a, 'PLAIN', 'qi')": "REGEX",
    "REGEX(?a, '^\\\\w+$')": "REGEX",
    "REPLACE(?a, '[^a]', '-')": "REPLACE",
}


@pytest.fixture(scope="module")
def databases(cluster, shared_connection):
    made = {}
    for encoding in ("SQL_ASCII", "UTF8"):
        name = f"in_{encoding.lower()}"
        shared_connection.run(f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
        made[name] = db = Database(cluster.direct_dsn(name) + " client_encoding=UTF8")
        db.run("CREATE EXTENSION happi CASCADE")
        db.graph([("s", "any", cell, 0.5) for cell in CELLS] + [("s", "ascii", cell, 0.5) for cell in ASCII_CELLS])
    yield list(made.values())
    for name, db in made.items():
        db.connection.close()
        shared_connection.run(f"DROP DATABASE {name} WITH (FORCE)")


def bound(expression, predicate="any"):
    return f"SELECT * {{ :s :{predicate} ?a BIND({expression} AS ?r) }}"


@pytest.mark.parametrize("expression", ALIKE)
def test_the_same_results(databases, expression):
    in_bytes, in_characters = (db.answers(bound(expression)) for db in databases)
    assert in_bytes == in_characters and len(in_bytes) == len(CELLS)


def test_characters_are_counted(databases):
    query = "SELECT ?a { :s :any ?a FILTER(STRLEN(?a) = 5 && SUBSTR(?a, 5) = 'ö') }"
    assert set(databases[0].terms(query)) == {("Malmö",), ('"Malm\\u00F6"',)}


def test_the_same_order(databases):
    query = "SELECT ?a { :s :any ?a } ORDER BY DESC(STR(?a))"
    in_bytes, in_characters = (db.rows("SELECT answer FROM happi_query(%s)", query) for db in databases)
    assert in_bytes == in_characters


@pytest.mark.parametrize(("expression", "name"), ONLY_FOR_ASCII.items())
def test_what_needs_unicodes_tables_is_refused_beyond_ascii(databases, expression, name):
    in_bytes, in_characters = (db.answers(bound(expression, "ascii")) for db in databases)
    assert in_bytes == in_characters
    error = databases[0].error("SELECT happi_query(%s)", bound(expression))
    assert error.startswith(f"0A000 {name} beyond ASCII") and error.endswith("Use a database with the encoding UTF8.")


@pytest.mark.parametrize("pattern", ["'plainé?'", "'[à-ÿ]'", "'\\\\u212A', 'i'", "'ſ', 'qi'"])  # noqa: RUF001
def test_a_pattern_beyond_ascii_is_refused_unless_it_is_plain(databases, pattern):
    error = databases[0].error("SELECT happi_query(%s)", bound(f"REGEX(?a, {pattern})", "ascii"))
    assert error.startswith("0A000 a pattern of REGEX or REPLACE")


def test_a_stray_byte_is_one_character(databases):
    db = databases[0]
    db.graph([], "latin")
    db.run("INSERT INTO latin (subject, predicate, object) VALUES ('s', 'p', '20' || chr(176) || chr(233))")
    assert db.answers("ASK { ?s ?p ?a FILTER(STRLEN(?a) = 4 && ENCODE_FOR_URI(?a) = '20%B0%E9') }", "latin") == {(): 1}


def test_explaining_an_answer_beyond_ascii(databases):
    result = happi("explain", "SELECT ?a { :s :any ?a }", "--answer", "a=Malmö", "--dsn", databases[0].dsn)
    assert result.stdout.splitlines()[:2] == ["?a = Malmö", "Probability: 0.5"]


def test_a_utf8_database_pays_nothing(databases):
    calls = """happi._length(subject), happi._characters(subject, 1, 2), happi._for_case('UCASE', subject),
               happi._for_regex(subject), happi._for_matching('REGEX', subject, object)"""
    (plan,) = databases[1].value(f"EXPLAIN (VERBOSE, FORMAT JSON) SELECT {calls} FROM triples")
    assert plan["Plan"]["Output"] == ["length(subject)", "substr(subject, 1, 2)", "subject", "subject", "subject"]
