"""happi_correlate, and the rules that it holds writers to."""

import csv
import gzip
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support.database import SHARED, needs_shared, wait_until
from tests.support.sql_worlds import answers, key

ANY_LABEL = "SELECT item FROM label"


@pytest.fixture
def labels(db):
    db.run("""CREATE TABLE label (id int PRIMARY KEY, item text, name text, prob float8); SELECT happi_track('label');
              INSERT INTO label VALUES (1, 'x', 'cat', 0.5), (2, 'x', 'dog', 0.3), (3, NULL, 'cat', 0.9),
                                       (4, NULL, 'dog', 0.9);
              SELECT happi_correlate('label', exclusive_by => '{item}')""")
    return db


def by_item(db):
    return dict(db.rows("SELECT answer ->> 'item', prob FROM happi_sql(%s)", ANY_LABEL))


def test_declaring_and_undoing(labels):
    assert by_item(labels) == {"x": 0.8, None: 0.99}
    labels.run("ALTER TABLE label RENAME item TO thing; ALTER TABLE label RENAME TO tag")
    assert labels.rows("SELECT name, exclusive_by, together_by FROM happi.tables") == [("tag", ["thing"], None)]
    assert labels.error("UPDATE tag SET prob = 0.6").startswith("23514")
    labels.run("ALTER TABLE tag RENAME thing TO item; ALTER TABLE tag RENAME TO label; SELECT happi_correlate('label')")
    assert by_item(labels) == {"x": 0.65, None: 0.99}
    assert labels.value("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'label'::regclass") == 0
    assert labels.value("SELECT count(*) FROM pg_index WHERE indrelid = 'label'::regclass") == 1


def test_a_bad_write_names_the_block_its_rows_and_its_sum(labels):
    assert labels.error("INSERT INTO label VALUES (5, 'x', 'owl', 0.25)").startswith(
        "23514 the alternatives of scratch.label with (item)=(x) sum to 1.05, which is more than 1"
        " The rows are, by (id), (1) with 0.5, (2) with 0.3, (5) with 0.25."
    )
    assert labels.error("UPDATE label SET item = 'x' WHERE id = 3").startswith("23514")
    labels.run("SET session_replication_role = replica")
    assert labels.error("INSERT INTO label SELECT n, n / 2, '', 0.6 FROM generate_series(10, 999) n").startswith(
        "23514"
    )
    assert by_item(labels) == {"x": 0.8, None: 0.99}


def test_weight_moves_in_one_statement(labels):
    labels.run("UPDATE label SET prob = CASE id WHEN 1 THEN 0.1 ELSE 0.9 END WHERE item = 'x'")
    labels.run("""INSERT INTO label VALUES (5, 'x', 'owl', 0.500001), (2, 'x', 'dog', 0.4)
                  ON CONFLICT (id) DO UPDATE SET prob = excluded.prob""")
    assert by_item(labels)["x"] == 1
    assert answers(labels, "SELECT 1 WHERE NOT EXISTS (SELECT FROM label WHERE item = 'x')") == {}
    assert labels.error("UPDATE label SET prob = 0.500002 WHERE id = 5").startswith("23514")


def test_rows_that_are_one_fact_agree(labels):
    assert "(name)=(cat) are one fact" in labels.error("SELECT happi_correlate('label', together_by => '{name}')")
    assert labels.value("SELECT exclusive_by FROM happi.tables") == ["item"]
    labels.run("UPDATE label SET prob = 0.5")
    assert "their block" in labels.error("SELECT happi_correlate('label', '{item}', '{name}')")
    labels.run("DELETE FROM label WHERE id > 2; SELECT happi_correlate('label', '{item}', '{name}')")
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
def test_blocks_go_by_equality(db, type_name, same, other):
    db.run(f"CREATE TABLE t (b {type_name}, prob real); SELECT happi_track('t'), happi_correlate('t', '{{b}}')")
    db.run("INSERT INTO t VALUES (%s, 0.3), (%s, 0.3), (%s, 0.5)", *same, other)
    for method in ("auto", "compile"):
        assert answers(db, "SELECT FROM t", method) == {key({}): 0.8}


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize("waits", [False, True])
def test_of_two_writers_that_overfill_a_block_one_fails(labels, connect, isolation, waits):
    first, second = connect(), connect()
    second.run(f"BEGIN ISOLATION LEVEL {isolation}; INSERT INTO label VALUES (7, 'z', 'cat', 0.6)")
    first.run("BEGIN; INSERT INTO label VALUES (5, 'y', 'cat', 0.6)" + "; COMMIT" * (not waits))
    with ThreadPoolExecutor() as pool:
        failure = pool.submit(second.error, "INSERT INTO label VALUES (6, 'y', 'dog', 0.6)")
        if waits:
            wait_until(lambda: labels.value("SELECT pg_blocking_pids(%s)", second.pid))
            first.run("COMMIT")
        assert failure.result().startswith("23514")


def test_a_writer_whose_snapshot_is_older_than_the_declaration(labels, connect):
    other = connect()
    labels.run("SELECT happi_correlate('label')")
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    labels.run("SELECT happi_correlate('label', '{item}')")
    assert other.error("INSERT INTO label VALUES (5, 'x', 'owl', 0.5)").startswith("23514")


def test_a_writer_is_checked_against_rows_that_it_cannot_see(labels):
    with labels.connection.transaction(force_rollback=True):
        labels.run("CREATE ROLE blind; GRANT USAGE ON SCHEMA scratch TO blind; GRANT INSERT ON label TO blind")
        labels.run("SET ROLE blind; INSERT INTO label VALUES (5, 'x', 'owl', 0.1)")
        failure = labels.error("INSERT INTO label VALUES (6, 'x', 'bat', 0.2)")
    assert "that agree in (item) sum to more than 1" in failure and "0.5" not in failure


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


def test_a_dropped_column_takes_the_declaration_with_a_warning(labels):
    labels.run("ALTER TABLE label DROP item; UPDATE label SET prob = 1")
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
