"""Ways to change a graph behind its triggers' back. The view follows, or says that it is stale."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.database import FLIGHTS, ONE_STOP, needs_version, wait_until
from tests.support.views import (
    MIGRATION_SETTINGS,
    assert_follows_writes,
    assert_right,
    counters,
    create_partitioned,
    problems,
    stale,
)

CHAIN = "SELECT ?a ?c { ?a <x:p> ?b . ?b <x:p> ?c }"
COLUMNS = "id int PRIMARY KEY, subject text, predicate text, object text"
FACTS = "(1, '<x:a>', '<x:p>', '<x:b>', 0.5), (2, '<x:b>', '<x:p>', '<x:c>', 0.6), (3, '<x:c>', '<x:p>', '<x:d>', 0.7)"
EXTEND = "INSERT INTO triples VALUES (4, '<x:d>', '<x:p>', '<x:e>', 0.8)"

modes = pytest.mark.parametrize("mode", ["immediate", "deferred"])


def create(db, mode):
    db.run("SELECT happi_attach('triples'), happi_create_view('v', %s, mode => %s)", CHAIN, mode)


def assert_caught_up(db, mode):
    if mode == "deferred":
        db.run("SELECT happi_refresh('v')")
    assert_right(db, "v", CHAIN)
    assert stale(db) == [] == problems(db)


@modes
def test_a_cascade_that_updates_rows_twice(db, mode):
    db.run(f"""CREATE TABLE triples ({COLUMNS}, prob float8, source int REFERENCES triples ON UPDATE CASCADE);
               INSERT INTO triples VALUES {FACTS}; UPDATE triples SET source = nullif(id - 1, 0)""")
    create(db, mode)
    db.run("UPDATE triples SET id = id + 100")
    assert_caught_up(db, mode)
    assert db.value("SELECT count(*) FROM v") == 2


@modes
def test_a_writer_whose_snapshot_is_older_than_the_graph(db, connect, mode):
    db.run(f"CREATE TABLE triples ({COLUMNS}, prob float8); INSERT INTO triples VALUES {FACTS}")
    writer = connect()
    writer.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    create(db, mode)
    if mode == "immediate":
        assert writer.error(EXTEND).startswith("40001")
        writer.run("ROLLBACK; BEGIN")
    writer.run(f"{EXTEND}; COMMIT")
    assert_caught_up(db, mode)


def test_a_writer_whose_snapshot_is_older_than_a_swap_of_names(db, connect):
    db.run(f"CREATE TABLE triples ({COLUMNS}, prob float8); INSERT INTO triples VALUES {FACTS}")
    db.run("ALTER TABLE triples RENAME TO other; SELECT happi_create_graph('triples'), happi_attach('other')")
    db.run(f"SELECT happi_create_view('w', '{CHAIN}', 'other'); CREATE TABLE v (LIKE w)")
    writer = connect()
    writer.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    for first, second in [("triples", "other"), ("v", "w")]:
        db.run(f"""ALTER TABLE {first} RENAME TO t; ALTER TABLE {second} RENAME TO {first};
                   ALTER TABLE t RENAME TO {second}""")
    writer.run(f"{EXTEND}; COMMIT")
    assert_caught_up(db, "immediate")
    assert db.value("SELECT count(*) FROM v") == 3


@modes
def test_a_renamed_enum_value(db, mode):
    db.run(f"""
        CREATE TYPE term AS ENUM ('<x:a>', '<x:b>', '<x:c>', '<x:d>', '<x:p>'); CREATE DOMAIN node AS term;
        CREATE TABLE triples (id int PRIMARY KEY, subject node, predicate term, object node, prob float8);
        INSERT INTO triples VALUES {FACTS}""")
    create(db, mode)
    for old, new, rows in [("a", "z", 2), ("p", "q", 0), ("q", "p", 2)]:
        db.run(f"ALTER TYPE term RENAME VALUE '<x:{old}>' TO '<x:{new}>'")
        assert_caught_up(db, mode)
        assert db.value("SELECT count(*) FROM v") == rows


@modes
def test_a_rewrite_that_keeps_the_type(db, mode):
    db.run(f"CREATE TABLE triples ({COLUMNS}, prob float8); INSERT INTO triples VALUES {FACTS}")
    create(db, mode)
    db.run("ALTER TABLE triples ALTER prob TYPE float8 USING prob / 2")
    assert_caught_up(db, mode)


def test_rewriting_another_column_costs_no_rebuild(flights):
    flights.run("ALTER TABLE triples ADD other int")
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    flights.run("ALTER TABLE triples ALTER other TYPE bigint")
    assert counters(flights, "v") == {}
    assert_follows_writes(flights)


@modes
@pytest.mark.parametrize("enabling", ["ENABLE TRIGGER ALL", "ENABLE TRIGGER USER"])
def test_a_load_without_triggers(db, mode, enabling):
    db.run(f"CREATE TABLE triples ({COLUMNS}, prob float8); INSERT INTO triples VALUES {FACTS}")
    create(db, mode)
    db.run(f"ALTER TABLE triples DISABLE TRIGGER ALL; {EXTEND}")
    assert stale(db) == ["v"]
    db.run(f"ALTER TABLE triples {enabling}")
    assert stale(db) == []
    assert_caught_up(db, mode)
    db.run("SET session_replication_role = replica; DELETE FROM triples WHERE id = 1; RESET session_replication_role")
    assert_caught_up(db, mode)


def test_one_trigger_switched_off_and_on_again(flights):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    trigger = flights.value("SELECT tgname FROM pg_trigger WHERE tgname LIKE 'happi%insert'")
    flights.run(f"ALTER TABLE triples ENABLE REPLICA TRIGGER {trigger}")
    flights.insert([("BAR", "A1", "LAX", 0.5)])
    flights.run("UPDATE triples SET prob = 0.1 WHERE id = 1")
    assert stale(flights) == ["v"]
    flights.run(f"ALTER TABLE triples ENABLE ALWAYS TRIGGER {trigger}")
    assert stale(flights) == [] == problems(flights) and flights.value("SELECT count(*) FROM v") == 4


@pytest.mark.parametrize("part", ["TRIGGER happi_ID_update ON triples", "FUNCTION happi._view_ID_trigger CASCADE"])
def test_what_is_dropped_by_hand_is_mended_by_a_refresh(flights, part):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    flights.run("DROP " + part.replace("ID", flights.value("SELECT id FROM happi._views")))
    flights.run("UPDATE triples SET prob = 0.1 WHERE id = 2")
    assert stale(flights) == ["v"]
    flights.run("SELECT happi_refresh('v')")
    assert stale(flights) == [] == problems(flights)
    assert_follows_writes(flights)


@pytest.mark.parametrize(
    "ddl",
    [
        "CREATE TABLE second PARTITION OF parts DEFAULT",
        "ALTER TABLE parts DISABLE TRIGGER ALL; ALTER TABLE parts ENABLE TRIGGER ALL",
        "ALTER TABLE parts DETACH PARTITION first",
    ],
)
def test_ddl_from_a_snapshot_that_is_older_than_the_view(db, connect, ddl):
    other = connect()
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    create_partitioned(db)
    other.run(f"{ddl}; COMMIT")
    assert stale(db) == ["pv"]
    db.run("SELECT happi_refresh('pv')")
    assert stale(db) == [] == problems(db)


def test_a_generated_column_keeps_its_expression(db):
    needs_version(db, 17)
    db.run(f"""CREATE TABLE triples ({COLUMNS}, score float8, prob float8 GENERATED ALWAYS AS (score / 2) STORED);
               INSERT INTO triples VALUES {FACTS}""")
    create(db, "immediate")
    assert db.error("ALTER TABLE triples ALTER prob SET EXPRESSION AS (score)").startswith("2BP01")
    assert_caught_up(db, "immediate")


@modes
@pytest.mark.parametrize("virtual", ["prob", "subject", "predicate"])
def test_virtual_columns(db, mode, virtual):
    needs_version(db, 18)
    columns = f"{COLUMNS}, prob float8"
    type_name = "float8" if virtual == "prob" else "text"
    db.run(f"""CREATE TABLE triples ({columns.replace(virtual, "raw")},
                                     {virtual} {type_name} GENERATED ALWAYS AS (raw) VIRTUAL);
               INSERT INTO triples VALUES {FACTS}""")
    create(db, mode)
    value = {"prob": "0.1", "subject": "'<x:a>'", "predicate": "'<x:q>'"}[virtual]
    for write in [
        EXTEND,
        f"UPDATE triples SET raw = {value} WHERE id = 3",
        "DELETE FROM triples WHERE id = 4",
    ]:
        db.run(write)
        assert_caught_up(db, mode)
    # PostgreSQL itself refuses this on a table with a check constraint, as every graph is.
    assert db.error(f"ALTER TABLE triples ALTER {virtual} SET EXPRESSION AS ({value})").startswith("0A000")


def test_a_rewrite_from_a_snapshot_that_is_older_than_the_view(flights, connect):
    other = connect()
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    other.run("ALTER TABLE triples ALTER prob TYPE float8 USING prob / 2; COMMIT")
    assert stale(flights) == ["v"]


def test_a_new_enum_value_costs_nothing_but_is_watched(db):
    db.run("""CREATE TYPE term AS ENUM ('<x:p>');
              CREATE TABLE triples (id int PRIMARY KEY, subject text, predicate term, object text, prob float8)""")
    create(db, "immediate")
    db.run("ALTER TYPE term ADD VALUE '<x:q>'")
    db.run(f"INSERT INTO triples VALUES {FACTS.replace('<x:p>', '<x:q>')}")
    assert counters(db, "v") == {}
    db.run("ALTER TYPE term RENAME VALUE '<x:p>' TO 'old'; ALTER TYPE term RENAME VALUE '<x:q>' TO '<x:p>'")
    assert_caught_up(db, "immediate")


@pytest.mark.parametrize("tables", ["v", "happi._views, triples, v, happi._view_ID, happi._view_ID_answers"])
def test_truncating_a_views_own_tables(flights, tables):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    flights.run(
        f"TRUNCATE {tables} RESTART IDENTITY".replace("_ID", "_" + flights.value("SELECT id FROM happi._views"))
    )
    assert stale(flights) == [] == problems(flights) and "WARNING" not in str(flights.notices)
    if tables != "v":
        flights.insert(FLIGHTS)
    assert_follows_writes(flights)


@modes
def test_partition_upkeep_does_not_deadlock_with_a_writer(db, connect, mode):
    db.run(f"""CREATE TABLE triples ({COLUMNS}, prob float8) PARTITION BY RANGE (id);
               CREATE TABLE low PARTITION OF triples FOR VALUES FROM (0) TO (4);
               CREATE TABLE high PARTITION OF triples DEFAULT""")
    create(db, mode)
    db.run("ALTER TABLE high DISABLE TRIGGER ALL")
    writer = connect()
    writer.run(f"BEGIN; INSERT INTO triples VALUES {FACTS}")
    with ThreadPoolExecutor() as pool:
        enabling = pool.submit(db.run, "ALTER TABLE high ENABLE TRIGGER ALL")
        held = "SELECT count(*) FROM pg_locks WHERE pid = %s AND relation = 'high'::regclass"
        wait_until(lambda: enabling.done() or writer.value(held, db.pid))
        writer.run(f"{EXTEND}; COMMIT")
        enabling.result()
    assert_caught_up(db, mode)


def test_partitions_made_at_once_are_both_watched(db, connect):
    db.run(f"CREATE TABLE triples ({COLUMNS}, prob float8) PARTITION BY RANGE (id)")
    for name, start in [("low", 0), ("high", 10)]:
        db.run(
            f"CREATE TABLE {name} PARTITION OF triples FOR VALUES FROM ({start}) TO ({start + 10}) "
            "PARTITION BY LIST (id)"
        )
    create(db, "immediate")
    other = connect()
    other.run("BEGIN; CREATE TABLE low_rest PARTITION OF low DEFAULT")
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(db.run, "CREATE TABLE high_rest PARTITION OF high DEFAULT")
        wait_until(lambda: pending.done() or other.value("SELECT pg_blocking_pids(%s)", db.pid))
        other.run("COMMIT")
        pending.result()
    assert stale(db) == []


@pytest.mark.parametrize("mode", ["immediate", "commit", "deferred"])
def test_a_concurrent_detach_that_is_cancelled(db, connect, mode):
    db.run(f"""CREATE TABLE triples ({COLUMNS}, prob float8) PARTITION BY RANGE (id);
               CREATE TABLE low PARTITION OF triples FOR VALUES FROM (0) TO (2);
               CREATE TABLE high PARTITION OF triples FOR VALUES FROM (2) TO (9); INSERT INTO triples VALUES {FACTS}""")
    create(db, mode)
    reader, detacher = connect(), connect()
    reader.run("BEGIN; TABLE triples")
    with ThreadPoolExecutor() as pool:
        cancelled = pool.submit(detacher.error, "ALTER TABLE triples DETACH PARTITION low CONCURRENTLY")
        wait_until(lambda: db.value("SELECT pg_blocking_pids(%s)", detacher.pid))
        detacher.connection.cancel()
        assert cancelled.result().startswith("57014")
    reader.run("COMMIT")
    assert stale(db) == ["v"]
    db.run(EXTEND)
    assert_caught_up(db, mode)
    assert db.value("SELECT count(*) FROM v") == 2
    db.run("ALTER TABLE triples DETACH PARTITION low FINALIZE; DELETE FROM low; UPDATE triples SET prob = 0.5")
    assert_caught_up(db, mode)
    assert db.value("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'low'::regclass") == 0


@pytest.mark.parametrize("settings", MIGRATION_SETTINGS)
def test_a_migration_is_no_restore(db, settings):
    db.run(f"CREATE TABLE triples ({COLUMNS}, prob float8); INSERT INTO triples VALUES {FACTS}")
    create(db, "immediate")
    db.run(f"{settings}; ALTER TABLE triples ALTER prob TYPE float8 USING prob / 2")
    assert_caught_up(db, "immediate")
    assert db.error("ALTER TABLE triples SET UNLOGGED").startswith("2BP01")


@pytest.mark.parametrize("settings", MIGRATION_SETTINGS)
@pytest.mark.parametrize(
    "ddl",
    [
        "ALTER TABLE u ALTER prob TYPE float8 USING prob * 2",
        "ALTER TABLE u ALTER block TYPE int USING 1",
        "ALTER TABLE u ATTACH PARTITION apart DEFAULT",
    ],
)
def test_a_migration_cannot_break_alternatives(db, settings, ddl):
    db.run("""CREATE TABLE u (id int, block int, prob float8) PARTITION BY LIST (id);
              CREATE TABLE part PARTITION OF u FOR VALUES IN (1, 2, 3);
              SELECT happi_track('u'), happi_correlate('u', '{block}'); CREATE TABLE apart (LIKE u INCLUDING ALL);
              INSERT INTO u VALUES (1, 1, 0.4), (2, 1, 0.4), (3, 2, 0.4); INSERT INTO apart VALUES (4, 1, 0.4)""")
    db.run(settings)
    assert db.error(ddl).startswith("23514")


@pytest.mark.parametrize("mode", ["immediate", "commit", "deferred"])
def test_a_writers_settings_change_no_row(db, mode):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, tag text, prob float8); CREATE TABLE doc (id int, tags text[]);
              INSERT INTO doc SELECT n, ARRAY['a'] FROM generate_series(1, 400) n;
              INSERT INTO doc SELECT n, ARRAY[n::text] FROM generate_series(1, 5000) n;
              CREATE INDEX ON doc USING gin (tags); ANALYZE doc; SELECT happi_track('u')""")
    sql = r"SELECT doc.id, quote_ident(tag) || '\n' AS x FROM u JOIN doc ON tags @> ARRAY[tag]"
    db.run("SELECT happi_create_sql_view('v', %s, mode => %s)", sql, mode)
    db.run("""SET gin_fuzzy_search_limit = 10; SET quote_all_identifiers = on; SET standard_conforming_strings = off;
              SET transform_null_equals = on; SET enable_seqscan = off""")
    db.run("INSERT INTO u VALUES (1, 'a', 0.5)")
    db.run("SELECT happi_refresh('v')")
    assert db.rows("SELECT x, count(*) FROM v GROUP BY 1") == [(r"a\n", 400)] and problems(db) == []
    assert db.value("SELECT count(*) FROM happi_sql(%s)", sql) == 400
