"""happi_correlate, and the rules that it holds writers to."""

import csv
import gzip
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from tests.support.database import SHARED, needs_shared, wait_until
from tests.support.sql_worlds import answers, key

ANY_LABEL = "SELECT item FROM label"


@pytest.fixture
def labels(db):
    db.run("""CREATE TABLE label (id int PRIMARY KEY, item text, name text, prob float8);
              INSERT INTO label VALUES (1, 'x', 'cat', 0.5), (2, 'x', 'dog', 0.3), (3, NULL, 'cat', 0.9),
                                       (4, NULL, 'dog', 0.9)""")
    db.track("label")
    db.correlate("label", ["item"])
    return db


def by_item(db):
    return {answer["item"]: prob for answer, prob, *_ in db.sql_rows(ANY_LABEL)}


def refusal(call, *arguments):
    with pytest.raises(psycopg.errors.CheckViolation) as caught:
        call(*arguments)
    return str(caught.value)


def is_vouched_for(db, table="label"):
    """Whether queries trust the triggers, and do not check the rows themselves."""
    return db.value("SELECT happi._has_write_checks(%s::regclass)", table)


@pytest.mark.both_hosts
def test_declaring_and_undoing(labels):
    assert by_item(labels) == {"x": 0.8, None: 0.99}
    labels.run("ALTER TABLE label RENAME item TO thing; ALTER TABLE label RENAME TO tag")
    assert labels.rows("SELECT name, exclusive_by, together_by FROM happi.tables") == [("tag", ["thing"], None)]
    assert labels.error("UPDATE tag SET prob = 0.6").startswith("23514")
    labels.run("ALTER TABLE tag RENAME thing TO item; ALTER TABLE tag RENAME TO label")
    labels.correlate("label")
    assert by_item(labels) == {"x": 0.65, None: 0.99}
    assert labels.value("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'label'::regclass") == 0
    assert labels.value("SELECT count(*) FROM pg_index WHERE indrelid = 'label'::regclass") == 1


@pytest.mark.both_hosts
def test_a_bad_write_names_the_block_its_rows_and_its_sum(labels):
    assert labels.error("INSERT INTO label VALUES (5, 'x', 'owl', 0.25)").startswith(
        "23514 the alternatives of scratch.label with (item)=(x) sum to 1.05, which is more than 1"
        " The rows are, by (id), (1) with 0.5, (2) with 0.3, (5) with 0.25."
    )
    assert labels.error("UPDATE label SET item = 'x' WHERE id = 3").startswith("23514")
    if labels.has_extension:
        labels.run("SET session_replication_role = replica")
    assert labels.error("INSERT INTO label SELECT n, n / 2, '', 0.6 FROM generate_series(10, 999) n").startswith(
        "23514"
    )
    assert by_item(labels) == {"x": 0.8, None: 0.99} and is_vouched_for(labels)


@pytest.mark.both_hosts
def test_weight_moves_in_one_statement(labels):
    labels.run("UPDATE label SET prob = CASE id WHEN 1 THEN 0.1 ELSE 0.9 END WHERE item = 'x'")
    labels.run("""INSERT INTO label VALUES (5, 'x', 'owl', 0.500001), (2, 'x', 'dog', 0.4)
                  ON CONFLICT (id) DO UPDATE SET prob = excluded.prob""")
    assert by_item(labels)["x"] == 1
    assert answers(labels, "SELECT 1 WHERE NOT EXISTS (SELECT FROM label WHERE item = 'x')") == {}
    assert labels.error("UPDATE label SET prob = 0.500002 WHERE id = 5").startswith("23514")


@pytest.mark.both_hosts
def test_rows_that_are_one_fact_agree(labels):
    assert "(name)=(cat) are one fact" in refusal(labels.correlate, "label", None, ["name"])
    assert labels.value("SELECT exclusive_by FROM happi.tables") == ["item"]
    labels.run("UPDATE label SET prob = 0.5")
    assert "their block" in refusal(labels.correlate, "label", ["item"], ["name"])
    labels.run("DELETE FROM label WHERE id > 2")
    labels.correlate("label", ["item"], ["name"])
    labels.run("INSERT INTO label VALUES (3, 'x', 'cat', 0.5)")
    assert by_item(labels) == {"x": 1}
    assert "(1) with 0.5, (3) with 0.4" in labels.error("UPDATE label SET prob = 0.4 WHERE id = 3")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("'label', '{}'", "22023 exclusive_by must be a list"),
        ("'label', together_by => '{item, item}'", "22023 together_by must be a list"),
        ("'label', '{prob}'", '42703 "label" has no column "prob" besides'),
        ("'label', '{doc}'", "0A000"),
        ("'plain', '{a}'", '42809 "plain" is not uncertain'),
        ("NULL", "22023"),
    ],
)
def test_bad_declarations(labels, call, message):
    labels.run("ALTER TABLE label ADD doc jsonb; CREATE TABLE plain (a int)")
    assert labels.error(f"SELECT happi_correlate({call})").startswith(message)


@pytest.mark.parametrize(
    ("type_name", "same", "other"),
    [
        ("numeric", ("1.0", "1.00"), "-1"),
        ("bigint", ("1", "1"), str(2**32)),
        ("float8", ("0", "-0"), "1e-300"),
        ("timestamptz", ("2020-01-01 12:00Z", "2020-01-01 13:00+1"), "2020-01-01 12:00+1"),
        ("char(3)", ("a", "a  "), "A"),
        ("uuid", ("a" * 32, "A" * 32), "b" * 32),
        ("int[]", ("{1,2}", "{1, 2}"), "{12}"),
    ],
)
@pytest.mark.both_hosts
def test_blocks_go_by_equality(db, type_name, same, other):
    db.run(f"CREATE TABLE t (b {type_name}, prob real)")
    db.track("t")
    db.correlate("t", ["b"])
    db.run("INSERT INTO t VALUES (%s, 0.3), (%s, 0.3), (%s, 0.5)", *same, other)
    for method in ("auto", "compile"):
        assert answers(db, "SELECT FROM t", method) == {key({}): 0.8}


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.both_hosts
def test_of_two_writers_that_overfill_a_block_one_fails(labels, connect, isolation, waits):
    first, second = connect(), connect()
    second.run(f"BEGIN ISOLATION LEVEL {isolation}; INSERT INTO label VALUES (7, 'z', 'cat', 0.6)")
    first.run("BEGIN; INSERT INTO label VALUES (5, 'y', 'cat', 0.6)" + "; COMMIT" * (not waits))
    with ThreadPoolExecutor() as pool:
        failure = pool.submit(second.error, "INSERT INTO label VALUES (6, 'y', 'dog', 0.6)")
        if waits:
            wait_until(lambda: labels.value("SELECT pg_blocking_pids(%s)", second.pid))
            first.run("COMMIT")
        # Plain SQL cannot see past its snapshot, but it can tell that another has written to the block.
        sees_all = labels.has_extension or isolation == "READ COMMITTED"
        assert failure.result().startswith("23514" if sees_all else "40001")


@pytest.mark.both_hosts
def test_a_writer_whose_snapshot_is_older_than_the_declaration(labels, connect):
    other = connect()
    labels.correlate("label")
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    labels.correlate("label", ["item"])
    failure = other.error("INSERT INTO label VALUES (5, 'x', 'owl', 0.5)")
    assert failure.startswith("23514" if labels.has_extension else "40001")


@pytest.mark.both_hosts
def test_a_writer_whose_snapshot_is_older_than_a_rename(labels, connect):
    other = connect()
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    labels.run("ALTER TABLE label RENAME item TO thing; ALTER TABLE label RENAME prob TO p")
    other.run("INSERT INTO label VALUES (5, 'x', 'owl', 0.1)")
    assert "sum to 1.1" in other.error("INSERT INTO label VALUES (6, 'x', 'bat', 0.2)")


@pytest.fixture
def stranger(db, shared_connection):
    """A connection of another ordinary role, which the test's own may act as."""
    user = db.value("SELECT current_user")
    shared_connection.run(f"CREATE ROLE stranger LOGIN; GRANT stranger TO {user}")
    db.run("GRANT ALL ON SCHEMA scratch TO stranger")
    with type(db)(make_conninfo(db.dsn, user="stranger")) as other:
        other.run("SET search_path = scratch, public")
        yield other
    db.run("DROP OWNED BY stranger CASCADE")
    shared_connection.run("DROP ROLE stranger")


@pytest.mark.both_hosts
def test_a_writer_is_checked_against_rows_that_it_cannot_see(labels, stranger):
    labels.run("GRANT INSERT ON label TO stranger")
    stranger.run("INSERT INTO label VALUES (5, 'x', 'owl', 0.1)")
    failure = stranger.error("INSERT INTO label VALUES (6, 'x', 'bat', 0.2)")
    assert "that agree in (item) sum to more than 1" in failure and "0.5" not in failure


@pytest.mark.both_hosts
def test_the_table_of_another_role_is_checked_as_that_role(db, stranger):
    stranger.run("CREATE TABLE t (b int, prob float8); INSERT INTO t VALUES (1, 0.5)")
    stranger.track("t")
    stranger.correlate("t", ["b"])
    assert "sum to 1.1" in db.error("INSERT INTO t VALUES (1, 0.6)") and is_vouched_for(db, "t")
    stranger.correlate("t")
    assert db.rows("SELECT proname FROM pg_proc WHERE pronamespace = 'scratch'::regnamespace") == []


OVERFILL = "UPDATE {} SET prob = 0.6"
WAYS_AROUND_THE_TRIGGERS = {
    "disabled": f"""ALTER TABLE label DISABLE TRIGGER happi_dependence_update; {OVERFILL.format("label")};
                    ALTER TABLE label ENABLE ALWAYS TRIGGER happi_dependence_update""",
    "retyped": "ALTER TABLE label ALTER prob TYPE float8 USING 0.6",
    "regrouped": "ALTER TABLE label ALTER item TYPE text USING 'x'",
    "child": """CREATE TABLE child () INHERITS (label); INSERT INTO child VALUES (5, 'x', 'owl', 0.4)""",
    "parent": f"""CREATE TABLE parent (prob float8); ALTER TABLE label INHERIT parent; {OVERFILL.format("parent")};
                  ALTER TABLE label NO INHERIT parent""",
    "partition": f"""CREATE TABLE whole (LIKE label) PARTITION BY LIST (id);
                     ALTER TABLE whole ATTACH PARTITION label DEFAULT; {OVERFILL.format("whole")};
                     ALTER TABLE whole DETACH PARTITION label""",
    "owner": f"""ALTER TABLE label OWNER TO stranger; {OVERFILL.format("label")};
                 ALTER TABLE label OWNER TO CURRENT_USER""",
    "policy": """ALTER TABLE label ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                 CREATE POLICY owls ON label USING (name = 'owl'); INSERT INTO label VALUES (5, 'x', 'owl', 0.4);
                 ALTER TABLE label DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY""",
}


@pytest.mark.client_host
@pytest.mark.parametrize("way", WAYS_AROUND_THE_TRIGGERS)
def test_without_event_triggers_a_query_finds_what_got_past(labels, stranger, way):
    # No one answer has two rows of a block, so only a check of the table can tell.
    query = "SELECT id FROM label"
    assert len(labels.sql_rows(query)) == 4 and is_vouched_for(labels)
    labels.run(WAYS_AROUND_THE_TRIGGERS[way])
    assert "(item)=(x) sum to" in refusal(labels.sql_rows, query)
    assert "(item)=(x) sum to" in refusal(labels.correlate, "label", ["item"])
    labels.run("UPDATE label SET prob = 0.25")
    assert len(labels.sql_rows(query)) >= 4 and not is_vouched_for(labels)
    labels.correlate("label", ["item"])
    assert is_vouched_for(labels) and labels.error(OVERFILL.format("label")).startswith("23514")


@pytest.mark.client_host
def test_everyday_ddl_keeps_the_seal(labels):
    labels.run("""GRANT SELECT ON label TO PUBLIC; ALTER TABLE label ADD note text, DROP name; TRUNCATE label;
                  CREATE INDEX ON label (note); ALTER TABLE label RENAME TO tag; ANALYZE tag""")
    labels.run("VACUUM FULL tag")
    assert is_vouched_for(labels, "tag")


@pytest.mark.client_host
def test_a_declaration_under_an_old_snapshot_vouches_for_nothing(labels, connect):
    labels.correlate("label")
    labels.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    connect().run("INSERT INTO label VALUES (5, 'x', 'owl', 0.4)")
    labels.correlate("label", ["item"])
    labels.run("COMMIT")
    assert "each query will check them" in labels.notices[-1]
    assert "sum to 1.2" in refusal(labels.sql_rows, "SELECT id FROM label")


@pytest.mark.client_host
def test_installing_again_forgets_the_claims_that_no_snapshot_needs(labels, connect):
    old = connect()
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO label VALUES (5, 'y', 'owl', 0.1)")
    labels.run("INSERT INTO label VALUES (6, 'x', 'owl', 0.2)")
    labels.library.install()
    assert old.error("INSERT INTO label VALUES (7, 'x', 'bat', 0.2)").startswith("40001")
    old.run("ROLLBACK")
    wait_until(lambda: labels.library.install() and labels.rows("TABLE happi._claims") == [])


@pytest.mark.both_hosts
def test_a_parent_without_the_declaration_is_no_way_around(labels):
    labels.run("CREATE TABLE parent (prob float8); ALTER TABLE label INHERIT parent")
    labels.correlate("label", ["item"])
    labels.run(OVERFILL.format("parent"))
    assert "sum to 1.2" in refusal(labels.sql_rows, "SELECT id FROM label")


@pytest.mark.both_hosts
def test_writes_to_any_partition_are_checked(db):
    db.run("""CREATE TABLE t (id int, b int, prob float8) PARTITION BY LIST (id);
              CREATE TABLE one PARTITION OF t FOR VALUES IN (1); CREATE TABLE two (prob float8, b int, id int);
              ALTER TABLE t ATTACH PARTITION two FOR VALUES IN (2); INSERT INTO t VALUES (1, 1, 0.6), (2, 1, 0.3)""")
    db.track("t")
    db.correlate("t", ["b"])
    for write in [
        "UPDATE two SET prob = 0.5",
        "INSERT INTO one VALUES (1, 1, 0.2)",
        "INSERT INTO t VALUES (2, 1, 0.2)",
    ]:
        assert "sum to 1.1" in db.error(write)
    assert is_vouched_for(db, "t") and answers(db, "SELECT b FROM t") == {key({"b": 1}): 0.9}


@pytest.mark.client_host
def test_a_new_partition_is_checked_as_it_is_read(db):
    db.run("""CREATE TABLE t (id int, b int, prob float8) PARTITION BY LIST (id);
              CREATE TABLE one PARTITION OF t FOR VALUES IN (1); INSERT INTO t VALUES (1, 1, 0.6)""")
    db.track("t")
    db.correlate("t", ["b"])
    db.run("CREATE TABLE two PARTITION OF t FOR VALUES IN (2); INSERT INTO two VALUES (2, 1, 0.6)")
    for query in ["SELECT id FROM t", "SELECT id FROM one UNION SELECT id FROM two"]:
        assert "sum to 1.2" in refusal(db.sql_rows, query)


def test_rows_that_came_without_triggers_are_checked(labels):
    labels.run("ALTER TABLE label DISABLE TRIGGER ALL; INSERT INTO label VALUES (5, 'x', 'owl', 0.5)")
    assert "sum to 1.3" in labels.error("SELECT happi_sql('SELECT name FROM label')")
    assert "sum to 1.3" in labels.error("ALTER TABLE label ENABLE TRIGGER ALL")
    labels.run("DELETE FROM label WHERE id = 5; ALTER TABLE label ENABLE TRIGGER ALL")
    assert "sum to 1.4" in labels.error("ALTER TABLE label ALTER prob TYPE numeric USING 0.7")


def test_partitions_share_their_blocks(db):
    db.run("""CREATE TABLE t (id int, b int, prob float8) PARTITION BY LIST (id);
              SELECT happi_track('t'), happi_correlate('t', '{b}');
              CREATE TABLE one PARTITION OF t FOR VALUES IN (1); INSERT INTO one VALUES (1, 1, 0.6);
              CREATE TABLE two (LIKE t INCLUDING ALL); INSERT INTO two VALUES (2, 1, 0.6)""")
    assert "sum to 1.2" in db.error("ALTER TABLE t ATTACH PARTITION two DEFAULT")
    db.run("UPDATE two SET prob = 0.3; ALTER TABLE t ATTACH PARTITION two DEFAULT")
    assert "sum to 1.1" in db.error("UPDATE two SET prob = 0.5")
    assert answers(db, "SELECT b FROM one UNION SELECT b FROM two") == {key({"b": 1}): 0.9}
    assert "part of another" in db.error("SELECT happi_correlate('one')")
    db.run("ALTER TABLE t DETACH PARTITION two; SELECT happi_correlate('t')")
    assert db.error("ALTER TABLE t ATTACH PARTITION two DEFAULT").startswith("0A000")


def test_compiled_text_notices_a_new_declaration(flights):
    texts = flights.rows("SELECT happi_compile('ASK { ?a :A2 ?b }'), happi_sql_compile('SELECT FROM triples')")[0]
    flights.run("DELETE FROM triples WHERE id IN (1, 4); SELECT happi_correlate('triples', '{subject}')")
    for text in texts:
        assert "has changed since this query was compiled" in flights.error(text)


@pytest.mark.both_hosts
def test_a_dropped_column_takes_the_declaration(labels):
    labels.run("ALTER TABLE label DROP item; UPDATE label SET prob = 1")
    assert answers(labels, "SELECT FROM label") == {key({}): 1}
    if labels.has_extension:
        assert "count as independent" in labels.notices[-1]


def test_a_dump_keeps_it(new_database):
    source, target = new_database(), new_database(extension=False)
    source.run("""CREATE TABLE label (id int PRIMARY KEY, item text, prob float8) PARTITION BY HASH (id);
                  CREATE TABLE part PARTITION OF label FOR VALUES WITH (MODULUS 1, REMAINDER 0);
                  SELECT happi_track('label'), happi_correlate('label', '{item}');
                  INSERT INTO label VALUES (1, 'x', 0.5), (2, 'x', 0.3)""")
    source.run("SELECT happi_create_sql_view('v', %s)", ANY_LABEL)
    dump = subprocess.run(["pg_dump", source.dsn], capture_output=True, check=True).stdout
    subprocess.run(["psql", "-Xq", "-vON_ERROR_STOP=1", target.dsn], input=dump, capture_output=True, check=True)
    assert target.error("INSERT INTO part VALUES (3, 'x', 0.3)").startswith("23514")
    target.run("INSERT INTO label VALUES (3, 'x', 0.1)")
    assert by_item(target) == {"x": 0.9} and target.value("SELECT prob FROM v") == 0.9


def copy(db, rows):
    with db.connection.cursor().copy("COPY forecast FROM STDIN") as stream:
        for row in rows:
            stream.write_row(row)


@needs_shared
def test_real_forecasts(db):
    db.run("CREATE TABLE forecast (event text, outcome text, prob float8)")
    db.run("SELECT happi_track('forecast'), happi_correlate('forecast', '{event}')")
    with (SHARED / "forecasts" / "world_cup_matches_men.csv").open() as lines:
        matches = list(csv.DictReader(lines))
    copy(db, ((f"{m['date']} {m['team1']}", o, m[o] or 0) for m in matches for o in ("prob1", "probtie", "prob2")))
    assert list(answers(db, "SELECT event FROM forecast").values()) == pytest.approx([1] * len(matches))
    with gzip.open(SHARED / "forecasts" / "governors_elections.csv.gz", "rt") as lines:
        races = [
            (" ".join(map(r.get, ("year", "state", "forecast_date", "forecast_type"))), r["candidate"], r["probwin"])
            for r in csv.DictReader(lines)
        ]
    with pytest.raises(psycopg.errors.CheckViolation, match=r"sum to 1\.0001") as caught:
        copy(db, races)
    named = [race for race in races if race[0] in caught.value.diag.message_primary]
    copy(db, (race for race in races if race not in named))
    assert len({event for event, _, _ in named}) == 1
