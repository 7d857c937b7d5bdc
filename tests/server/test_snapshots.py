"""A query reads what plain SQL would read, or fails to serialize, whatever DDL runs beside it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.database import wait_until

ASK = "'ASK { ?s <p> ?o }'"
CALLS = [
    f"SELECT prob FROM happi_query({ASK}, 'g')",
    f"SELECT happi_prob({ASK}, 'g')",
    f"SELECT happi_prob(provenance) FROM happi_trace({ASK}, 'g')",
    "SELECT happi_eval('e1', 'g')",
]
SHAPE = "id int PRIMARY KEY, subject text, predicate text, object text, prob float8"
ROW = "VALUES (1, 'a', 'p', 'b', 0.6)"
RELOADS = [
    f"TRUNCATE g; INSERT INTO g {ROW}",
    f"LOCK g; TRUNCATE part; INSERT INTO g {ROW}",
    "ALTER TABLE g ALTER prob TYPE numeric USING 0.6",
    f"DROP TABLE part; CREATE TABLE other PARTITION OF g DEFAULT; INSERT INTO g {ROW}",
    f"ALTER TABLE g DETACH PARTITION part; CREATE TABLE other PARTITION OF g DEFAULT; INSERT INTO g {ROW}",
]


@pytest.fixture
def other(db, connect):
    db.run(f"""CREATE TABLE g ({SHAPE}) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF g DEFAULT;
               INSERT INTO g VALUES (1, 'a', 'p', 'b', 0.5); SELECT happi_attach('g')""")
    return connect()


def while_waiting(db, other, change, read):
    other.run(f"BEGIN; {change}")
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(read)
        wait_until(lambda: other.value("SELECT pg_blocking_pids(%s)", db.pid))
        other.run("COMMIT")
        return pending.result()


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("reload", RELOADS)
def test_a_query_that_waits_for_a_reload_reads_the_new_rows(db, other, call, reload):
    assert while_waiting(db, other, reload, lambda: db.value(call)) == 0.6


@pytest.mark.parametrize(
    "change",
    [
        *RELOADS,
        "ALTER TABLE g RENAME subject TO t; ALTER TABLE g RENAME predicate TO subject; "
        "ALTER TABLE g RENAME t TO predicate",
        "SELECT happi_detach('g'); SELECT happi_attach('g', subject => 'predicate', predicate => 'subject')",
        f"DROP TABLE g; SELECT happi_create_graph('g'); INSERT INTO g {ROW}",
    ],
)
def test_an_older_snapshot_fails_to_serialize(db, other, change):
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run(change)
    for call in CALLS:
        db.run("SAVEPOINT before")
        assert db.error(call).startswith("40001")
        db.run("ROLLBACK TO before")


def test_a_graph_that_is_replaced_while_a_query_waits(db, other):
    change = f"DROP TABLE g; SELECT happi_create_graph('g'); INSERT INTO g {ROW}"
    assert while_waiting(db, other, change, lambda: db.error(CALLS[0])).startswith("40001")


@pytest.mark.parametrize(
    "swap",
    [
        "ALTER TABLE g RENAME TO t; ALTER TABLE h RENAME TO g; ALTER TABLE t RENAME TO h",
        "ALTER TABLE h SET SCHEMA public; ALTER TABLE g RENAME TO h; ALTER TABLE public.h RENAME TO g; "
        "ALTER TABLE public.g SET SCHEMA scratch",
    ],
)
def test_graphs_that_swap_names_are_read_as_plain_sql_reads_them(db, other, swap):
    db.graph([("a", "p", "b", 0.9)], "h")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run(swap)
    compiled = db.value(f"SELECT happi_compile({ASK}, 'g')")
    assert {db.value(call) for call in [*CALLS, compiled, "SELECT prob FROM g"]} == {0.9}


def test_harmless_changes_leave_an_older_snapshot_alone(db, other):
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run("""GRANT SELECT ON g TO PUBLIC; ALTER TABLE g ADD note text; CREATE INDEX ON g (object); ANALYZE g;
                 CREATE TABLE later PARTITION OF g FOR VALUES FROM (10) TO (20); UPDATE g SET prob = 0.1""")
    assert {db.value(call) for call in CALLS} == {0.5}


def test_an_heir_that_is_newer_than_the_snapshot_is_checked(db, other):
    db.graph([("a", "p", "b", 0.9)], "h")
    db.run("CREATE TABLE heir (LIKE h INCLUDING CONSTRAINTS); INSERT INTO heir VALUES (1, 'c', 'p', 'd', 0.9)")
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run("ALTER TABLE heir INHERIT h")
    assert db.error(f"SELECT happi_prob({ASK}, 'h')").startswith("23505")
