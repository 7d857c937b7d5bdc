"""Live views that read other live views."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.views import counters, leftovers, problems, stale

OTHER_ROW = "SELECT u.id FROM u JOIN low ON low.id <> u.id"


def create(db, low="immediate", top="immediate"):
    db.run("CREATE TABLE u (id int PRIMARY KEY, prob float8); INSERT INTO u VALUES (1, 0.5), (2, 0.4)")
    db.run("SELECT happi_track('u'), happi_create_sql_view('low', 'SELECT id FROM u', mode => %s)", low)
    db.run("SELECT happi_create_sql_view('top', %s, mode => %s)", OTHER_ROW, top)


def shown(db, name="top"):
    return dict(db.rows(f"SELECT id, prob FROM {name}"))


def test_a_write_reaches_the_top_without_a_rebuild(db):
    create(db)
    db.run("SELECT happi_create_sql_view('third', 'SELECT id FROM top JOIN low USING (id)')")
    assert shown(db) == {1: 0.2, 2: 0.2} == shown(db, "third")
    db.run("UPDATE u SET prob = 1 WHERE id = 1; INSERT INTO u VALUES (3, 0.5)")
    assert shown(db) == {1: 0.7, 2: 0.4, 3: 0.5} == shown(db, "third")
    assert "rebuilds" not in counters(db, "top") | counters(db, "third") and problems(db) == []


def test_it_follows_the_table_below_when_that_becomes_uncertain(db):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, prob float8); INSERT INTO u VALUES (1, 0.5), (2, 0.4);
              SELECT happi_create_sql_view('low', 'SELECT id FROM u');
              SELECT happi_create_sql_view('top', 'SELECT x.id FROM low x JOIN low y ON x.id <> y.id')""")
    assert shown(db) == {1: 1, 2: 1}
    db.run("SELECT happi_track('u')")
    assert shown(db) == {1: 0.2, 2: 0.2}
    db.run("UPDATE u SET prob = 0.1")
    assert shown(db) == {1: 0.01, 2: 0.01} and stale(db) == [] == problems(db)


@pytest.mark.parametrize("drop", ["DROP TABLE u CASCADE", "SELECT happi_drop_view('low')", "DROP TABLE low"])
def test_it_goes_with_what_it_reads(db, drop):
    create(db)
    db.run(drop)
    assert leftovers(db) == [] and "scratch.top has lost" in str(db.notices)


def test_it_cannot_come_to_read_itself(db):
    create(db)
    db.run("CREATE VIEW w AS SELECT id FROM u; SELECT happi_create_sql_view('v', 'TABLE w')")
    assert "would read itself" in db.error("CREATE OR REPLACE VIEW w AS SELECT id FROM v")


@pytest.mark.parametrize(("low", "top"), [("commit", "commit"), ("commit", "immediate"), ("immediate", "commit")])
def test_writers_who_share_no_row_never_deadlock(db, connect, low, top):
    """The order of the locks once went by the views' random ids, so each mode gets several pairs."""
    for name in ("a", "b"):
        db.run(f"CREATE TABLE {name} (id int PRIMARY KEY)")
    for number in range(3):
        db.run("SELECT happi_create_sql_view(%s, 'TABLE a', mode => %s)", f"low{number}", low)
        sql = f"SELECT id FROM low{number} JOIN b USING (id)"
        db.run("SELECT happi_create_sql_view(%s, %s, mode => %s)", f"top{number}", sql, top)
    both_ready = threading.Barrier(2)

    def write(writer, tables, first):
        for key in range(first, first + 6):
            both_ready.wait(60)
            writer.run(";".join(f"INSERT INTO {table} VALUES ({key})" for table in tables))

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, (connect(), connect()), ("a", "ba"), (0, 100)))
    assert db.value("SELECT count(*) FROM top0") == 6 and problems(db) == []


def test_nor_through_a_live_view_of_certain_rows(db):
    db.run("""CREATE TABLE c (id int PRIMARY KEY); CREATE VIEW o AS TABLE c;
              SELECT happi_create_sql_view('a', 'TABLE o'); SELECT happi_create_sql_view('b', 'SELECT id FROM a')""")
    assert "would read itself" in db.error("CREATE OR REPLACE VIEW o AS SELECT id FROM b")
