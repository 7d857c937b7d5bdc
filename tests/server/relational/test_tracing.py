import pytest

from tests.support.database import ONE_STOP, happi

SUSPECTS = """SELECT name FROM person p JOIN sighting s ON s.person = p.id
              WHERE NOT EXISTS (SELECT FROM alibi a WHERE a.person = p.id)"""


@pytest.fixture
def case(db):
    db.run("""
        CREATE TABLE person (id int PRIMARY KEY, name text); INSERT INTO person VALUES (1, 'Ann'), (2, 'Bob');
        CREATE TABLE sighting (person int, seen timestamptz, prob float8, PRIMARY KEY (person, seen));
        INSERT INTO sighting VALUES (1, '2020-01-01 10:00+00', 0.5), (1, '2020-01-02 10:00+00', 0.5),
                                    (2, '2020-01-01+00', 0.1);
        CREATE TABLE alibi (person numeric PRIMARY KEY, prob float8); INSERT INTO alibi VALUES (1, 0.2);
        SELECT happi_track('sighting'), happi_track('alibi')""")
    return db


def trace(db, name, sql, matching="{}"):
    db.run(f"CREATE TABLE {name} AS SELECT provenance AS {name} FROM happi_sql_trace(%s, %s)", sql, matching)


def test_every_function_reads_a_trace(case):
    trace(case, "ann", SUSPECTS, '{"name": "Ann"}')
    assert case.rows("SELECT f.* FROM ann, happi_facts(ann) f") == [
        (1, "scratch.alibi", {"person": 1}, 0.2),
        (2, "scratch.sighting", {"person": 1, "seen": "2020-01-01T10:00:00+00:00"}, 0.5),
        (3, "scratch.sighting", {"person": 1, "seen": "2020-01-02T10:00:00+00:00"}, 0.5),
    ]
    calls = """happi_prob(ann), happi_formula(ann), happi_count(ann),
               happi_what_if(ann, '{"1": 0}'), (happi_best(ann)).prob"""
    assert case.rows(f"SELECT {calls} FROM ann") == [(0.6, "(e2 ⊗ ¬(e1)) ⊕ (e3 ⊗ ¬(e1))", 2, 0.75, 0.4)]
    assert case.rows("SELECT i.* FROM ann, happi_influence(ann) i") == [(1, -0.75), (2, 0.4), (3, 0.4)]


def test_conditioning_knows_one_row_in_two_values(case):
    trace(case, "ann", SUSPECTS, '{"name": "Ann"}')
    case.run("SET TimeZone = 'Asia/Tokyo'")
    trace(case, "seen", "SELECT FROM sighting WHERE seen > '2020-01-02'")
    trace(case, "bob", "SELECT FROM sighting WHERE person = 2")
    assert case.rows("SELECT happi_given(ann, seen), happi_given(ann, bob) FROM ann, seen, bob") == [(0.8, 0.6)]
    assert "which rows" in case.error(
        "SELECT happi_given(ann, (SELECT happi_provenance(ARRAY[1], ARRAY[0.5]))) FROM ann"
    )


def test_a_graphs_rows_are_the_facts_that_sparql_knows(flights):
    flights.run(
        "CREATE TABLE other (id int PRIMARY KEY, prob float8); INSERT INTO other VALUES (3, 0.5);"
        " SELECT happi_track('other')"
    )
    trace(flights, "alone", "SELECT FROM triples WHERE id = 3")
    trace(flights, "mixed", "SELECT FROM triples t JOIN other USING (id)")
    given = """SELECT happi_given(provenance, alone), happi_given(provenance, mixed)
               FROM alone, mixed, happi_trace(%s, matching => %s)"""
    assert flights.rows(given, ONE_STOP, '{"city1": "SIN"}') == [(0.94, 0.94)]
    flights.run("ALTER TABLE triples RENAME id TO n")
    assert flights.rows("SELECT f.* FROM alone, happi_facts(alone) f") == [(3, "scratch.triples", {"n": 3}, 0.6)]
    assert flights.rows("SELECT * FROM happi_facts((SELECT happi_provenance(ARRAY[7], ARRAY[0.5])))") == [
        (7, None, {"id": 7}, 0.5)
    ]


def test_a_key_keeps_its_digits(case):
    case.run("INSERT INTO alibi VALUES (0.12345678901234567890123, 0.5)")
    keys = "SELECT key::text FROM happi_sql_trace('SELECT FROM alibi WHERE person < 1'), happi_facts(provenance)"
    assert case.value(keys) == '{"person": 0.12345678901234567890123}'


def test_a_damaged_value_is_refused(case):
    trace(case, "ann", SUSPECTS, '{"name": "Ann"}')
    for path in ["0,keys,0", "0,table", "1,columns", "1,ids", "1,keys"]:
        for junk in ["1", '["[1"]']:
            error = case.error("SELECT happi_facts(jsonb_set(ann, %s, %s)) FROM ann", f"{{sources,{path}}}", junk)
            assert error.startswith("22P02")


def test_a_views_trace_and_impact(case):
    case.run("SELECT happi_create_sql_view('v', %s)", SUSPECTS)
    traced = """SELECT answer, happi_prob(provenance), ARRAY(SELECT (source, key)::text FROM happi_facts(provenance))
                FROM {} ORDER BY 2"""
    assert case.rows(traced.format("happi_trace_view('v')")) == case.rows(
        traced.format("happi_sql_trace(%s)"), SUSPECTS
    )
    impact = "SELECT * FROM happi_impact('v', %s, %s)"
    assert case.rows(impact, "alibi", '{"person": 1}') == [({"name": "Ann"}, 0.6, 0.75, -0.15)]
    assert case.rows(impact, "sighting", '{"person": 1, "seen": "2020-01-01 19:00+09"}') == [
        ({"name": "Ann"}, 0.6, 0.4, 0.2)
    ]
    assert "not a key" in case.error(impact, "alibi", '{"id": 1}') and "not an uncertain" in case.error(
        impact, "person", "{}"
    )


def test_the_command_line(case, tmp_path):
    def run(*arguments):
        return happi(*arguments, "--sql", "--dsn", f"{case.dsn} options='-c search_path=scratch'")

    assert [line.split() for line in run("query", SUSPECTS).stdout.splitlines()[2:]] == [["Ann", "0.6"], ["Bob", "0.1"]]
    typed = run("query", "SELECT 1.50 AS x, NULL AS n, 'é' AS t FROM alibi", "--output", "json")
    assert '{"answer": {"n": null, "t": "\\u00e9", "x": 1.50}, "prob": 0.2,' in typed.stdout
    explained = run("explain", SUSPECTS, "--answer", "name=Ann", "--svg", tmp_path / "a.svg").stdout
    lines = [" ".join(line.split()) for line in explained.splitlines()]
    assert lines[:2] == ["name = Ann", "Probability: 0.6"] and "-0.75 e1 0.2 alibi person = 1" in lines
    assert "alibi: person = 1" in (tmp_path / "a.svg").read_text().replace("\xa0", " ")
    assert run("query", "SELECT nope FROM alibi").stderr.splitlines()[1:] == [
        "line 1: SELECT nope FROM alibi",
        " " * 15 + "^",
    ]


@pytest.mark.parametrize(
    ("output", "wanted", "count"),
    [
        ("(id * interval '1h')::span", '"02:00:00"', 1),
        ("CASE id WHEN 1 THEN 'null'::jsonb END", "null", 2),
        ("id::varchar(1) COLLATE loose", '"too long"', 0),
    ],
)
def test_matching_a_value_that_has_several_spellings(db, output, wanted, count):
    db.run("""CREATE TABLE r (id int PRIMARY KEY, prob float8); INSERT INTO r VALUES (1, 0.5), (2, 0.3);
              SELECT happi_track('r'); CREATE DOMAIN span AS interval;
              CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false)""")
    traced = db.rows("SELECT * FROM happi_sql_trace(%s, %s)", f"SELECT {output} AS o FROM r", f'{{"o": {wanted}}}')
    assert len(traced) == count
