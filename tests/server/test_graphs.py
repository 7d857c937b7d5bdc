import pytest

PATH = "SELECT ?a ?c { ?a ?p ?b . ?b ?q ?c }"


def test_created_graph_has_defaults(db):
    db.run("SELECT happi_create_graph('triples')")
    db.run("INSERT INTO triples (subject, predicate, object) VALUES ('a', 'b', 'c')")
    db.run("INSERT INTO triples VALUES (9, 'a', 'b', 'd', 0.5)")
    assert db.rows("SELECT * FROM triples") == [(1, "a", "b", "c", 1.0), (9, "a", "b", "d", 0.5)]
    assert not db.notices


@pytest.mark.parametrize("prob", ["NULL", "'NaN'", "-0.1", "87", "'Infinity'"])
def test_bad_probabilities_are_refused(flights, prob):
    assert '23514 fact 3 of "triples" has probability' in flights.error(
        f"UPDATE triples SET prob = {prob} WHERE id = 3"
    )
    flights.run("CREATE TABLE raw AS SELECT * FROM triples")
    flights.run(f"UPDATE raw SET prob = {prob} WHERE id = 4")
    assert '23514 fact 4 of "raw" has probability' in flights.error("SELECT happi_attach('raw')")


def test_a_row_with_a_null_term_is_no_fact(db):
    db.graph([("a", "p", None, 1), (None, "p", "b", 1), ("c", None, "d", 1), ("e", "p", "f", 0.5)])
    assert db.terms("SELECT ?p { ?s ?p ?o }") == {("p",): 0.5}
    assert db.value("SELECT happi_eval('e1')") == 0


@pytest.mark.parametrize(
    "types",
    [
        ("int", "smallint", "bigint", "real"),
        ("varchar(9)", "text", "int", "numeric"),
        ("char(4)", "name", "char(7)", "float8"),
        ('text COLLATE "C"', "label", 'text COLLATE "POSIX"', "chance"),
    ],
)
def test_attach_takes_other_names_and_types(db, types):
    db.run("CREATE DOMAIN label AS text; CREATE DOMAIN chance AS numeric")
    db.run(
        """CREATE TABLE "Odd ""T" ("From" {}, "order" {}, "a.b" {}, "P%" {}, key int PRIMARY KEY, extra json);
           INSERT INTO "Odd ""T" VALUES ('1', '5', '2', 0.5, 1), ('2', '5', '3', 0.25, 2)""".format(*types)
    )
    graph = '"Odd ""T"'
    db.run("SELECT happi_attach(%s, 'From', 'order', 'a.b', 'P%%', 'key')", graph)
    assert 'no index that starts with "From" or "order" or "a.b"' in db.notices[0]
    assert db.terms(PATH, graph=graph) == {("1", "3"): 0.125}
    assert db.terms("SELECT ?c { 2 <5> ?c }", graph=graph) == {("3",): 0.25}
    for term in ["02", "<two>", "99999999999999999999"]:
        assert db.terms(f"SELECT ?c {{ {term} ?p ?c }}", graph=graph) == {}


def test_an_id_is_added_only_when_asked(db):
    db.run("CREATE TABLE t AS SELECT 'a' AS subject, 'p' AS predicate, 'a' AS object, 0.5 AS prob")
    assert "add_id => true" in db.error("SELECT happi_attach('t')")
    db.run("SELECT happi_attach('t', add_id => true); INSERT INTO t VALUES ('a', 'p', 'a', 0.5)")
    assert db.terms(PATH, graph="t") == {("a", "a"): 0.75}


def test_ids_without_a_unique_index_are_checked(flights):
    flights.run("CREATE TABLE t AS SELECT * FROM triples; SELECT happi_attach('t')")
    assert "no unique index" in flights.notices[0]
    assert flights.error("INSERT INTO t VALUES (NULL, 'a', 'b', 'c', 1)").startswith("23502")
    flights.run("INSERT INTO t VALUES (1, 'a', 'b', 'c', 0.8)")
    assert flights.error("SELECT happi_query(%s, 't')", PATH) == '23505 2 rows of "t" have the id 1'
    flights.run("SELECT happi_detach('t')")
    assert flights.error("SELECT happi_attach('t')").startswith("23505")


def test_wrong_types_are_refused(db):
    db.run("CREATE TABLE t (id int, subject text, predicate text, object date, prob float8, note text)")
    assert db.error("SELECT happi_attach('t')").startswith('42804 column "object" of "t" has type date')
    assert "five different" in db.error("SELECT happi_attach('t', object => 'subject')")


def test_detach_leaves_a_plain_table(flights):
    flights.run("SELECT happi_detach(); UPDATE triples SET prob = 7")
    assert flights.value("SELECT count(*) FROM triples") == 5
    assert "is not a graph" in flights.error("SELECT happi_query('ASK {}')")


def test_a_graph_survives_renames(flights):
    before = flights.answers(PATH)
    flights.run("""ALTER TABLE triples RENAME subject TO s; ALTER TABLE triples RENAME object TO subject;
                   ALTER TABLE triples RENAME TO t""")
    assert flights.answers(PATH, graph="t") == before


def test_long_literals_fit(db):
    db.graph([])
    db.run("INSERT INTO triples SELECT 1, 'a', 'p', string_agg(md5(n::text), ''), 1 FROM generate_series(1, 900) n")
    assert [len(term) for (term,) in db.terms("SELECT ?o { ?s ?p ?o }")] == [900 * 32]
