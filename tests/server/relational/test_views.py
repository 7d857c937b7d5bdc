import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from tests.support import sql_worlds
from tests.support.database import wait_until
from tests.support.sql_queries import SqlMaker
from tests.support.sql_worlds import FIRST_SEED, TABLES, assert_same, expected, typed_answers
from tests.support.stacks import ON_TOP, create_stacked
from tests.support.views import MIGRATION_SETTINGS, counters, leftovers, mode_on, problems, stale

JOIN = "SELECT r.b, k.c FROM r JOIN s USING (a) JOIN k USING (a)"
ROWS = "INSERT INTO r VALUES (1, 1, 1, 0.5); INSERT INTO s VALUES ('x', 1, 1, 0.5); INSERT INTO k VALUES (1, 1, 7)"
# The threshold is no product of the probabilities, so no answer lies on it.
OPTIONS = [(0, "immediate"), (0.2345678, "immediate"), (0, "deferred")]


def create(db, sql, name="v", threshold=0, mode="immediate"):
    return db.create_view(name, sql, None, threshold, mode_on(db, mode))


def assert_right(db, sql, name="v", threshold=0):
    wanted = {answer: prob for answer, prob in expected(db, sql).items() if prob >= threshold}
    assert_same(typed_answers(db, f"TABLE {name}"), wanted, sql)


def write(db, rng, dependent=False):
    name, number = rng.choice(list(TABLES)), rng.randint(1, 3)
    _, prob, columns = TABLES[name]
    row = sql_worlds.random_row(rng, name, number, dependent)
    some = f"WHERE {rng.choice(columns)} IS NOT DISTINCT FROM {rng.choice([1, 2, 'NULL'])}"
    moved = {"r": "id = id + 10", "s": "name = name || 'x'", "t": "id = id + 10, part = 3 - part"}.get(name)
    draw = rng.random()
    if draw < 0.3 and db.value(f"SELECT count(*) FROM {name}") < 2 + (name in "rkn"):
        sql_worlds.insert(db, name, row, "ON CONFLICT DO NOTHING")
    elif draw < 0.5 and prob:
        db.run(f"UPDATE {name} SET {prob} = %s {some * (draw < 0.4)}", row[-1])
    elif draw < 0.7:
        db.run(f"UPDATE {name} SET {rng.choice(columns)} = {rng.randint(1, 2)} {some}")
    elif draw < 0.78 and moved:
        db.run(f"UPDATE {name} SET {moved}")
    elif draw < 0.88:
        db.run(
            f"WITH a AS (UPDATE n SET a = b, b = a), b AS (UPDATE r SET a = b)"
            f" UPDATE s SET c = a {'WHERE c IS NULL' * (draw < 0.83)}"
        )
    else:
        db.run(f"TRUNCATE {name}" if draw > 0.98 else f"DELETE FROM {name} {some}")


@pytest.mark.parametrize(
    ("host", "seed", "dependent", "kind"),
    [
        ("server", 0, False, "query"),
        *((host, 1, False, "aggregated") for host in ("server", "client")),
        *((host, 2, True, "query") for host in ("server", "client")),
    ],
)
def test_views_follow_random_writes_to_every_table(worlds, seed, dependent, kind):
    maker, rng = SqlMaker(f"{FIRST_SEED} view {seed}"), random.Random(f"{FIRST_SEED} {seed}")
    incremental = 0
    for _ in range(3 if worlds.has_extension else 2):
        sql_worlds.fill(worlds, rng, dependent=dependent)
        views = []
        while len(views) < 3:
            sql = maker.join() if len(views) == seed else getattr(maker, kind)()
            if len(sql) < 330:
                views.append((f"v{len(views)}", sql, *OPTIONS[len(views)]))
                create(worlds, sql, views[-1][0], *views[-1][2:])
        for step in range(14):
            with suppress(*[psycopg.errors.CheckViolation] * dependent):
                write(worlds, rng, dependent)
                if dependent and step % 5 == 4:
                    sql_worlds.declare(worlds, rng, rng.choice("rst"))
            for name, sql, threshold, mode in views if step % 2 else ():
                if mode_on(worlds, mode) == "deferred":
                    worlds.refresh(name)
                assert_right(worlds, sql, name, threshold)
        assert problems(worlds) == [] == stale(worlds)
        incremental += sum(
            count for name, *_ in views for kind, count in counters(worlds, name).items() if kind != "rebuilds"
        )
        worlds.run("DROP TABLE v0, v1, v2")
    assert incremental > 10


def alter(db, rng):
    """DDL that changes what a plan may assume, or rows behind the triggers' backs. Some comes as in a migration."""
    db.run(rng.choice(["RESET check_function_bodies", *MIGRATION_SETTINGS]))
    name = rng.choice("rs")
    prob = TABLES[name][1]
    choices = [
        "ALTER TABLE s ALTER a DROP NOT NULL; UPDATE s SET a = NULL WHERE name = '1'",
        "UPDATE s SET a = 1 WHERE a IS NULL; SET CONSTRAINTS ALL IMMEDIATE; ALTER TABLE s ALTER a SET NOT NULL",
        f"""ALTER TABLE {name} DISABLE TRIGGER ALL; UPDATE {name} SET {prob} = {prob} / 2;
            ALTER TABLE {name} ENABLE TRIGGER ALL""",
        "ALTER TABLE t DETACH PARTITION t2; UPDATE t2 SET b = c; ALTER TABLE t ATTACH PARTITION t2 DEFAULT",
    ]
    db.run(rng.choice(choices))
    db.run("RESET check_function_bodies; RESET row_security; RESET client_min_messages")


@pytest.mark.parametrize(("host", "seed"), [("server", 0), ("server", 1), ("client", 0)])
def test_stacked_views_follow_random_writes_and_ddl(worlds, seed):
    maker, rng = SqlMaker(f"{FIRST_SEED} stacked {seed}"), random.Random(f"{FIRST_SEED} stacked {seed}")
    sql_worlds.fill(worlds, rng)
    while len(lowest := maker.join()) > 250:
        pass
    queries = [
        f"SELECT a FROM s UNION SELECT o0::int FROM ({lowest}) x",
        *(rng.choice(ON_TOP).format(f"v{n}") for n in (0, 1)),
    ]
    modes = [mode_on(worlds, mode) for mode in rng.sample(["immediate", "commit", "deferred"], 3)]
    thresholds = [0, 0.2345678, 0]
    for number, sql in enumerate(queries):
        create_stacked(worlds, f"v{number}", sql, thresholds[number], modes[number])
    for step in range(16):
        (alter if step % 3 == 1 else write)(worlds, rng)
        for number, mode in enumerate(modes):
            # Without the extension all three need it, so they are refreshed only when they are compared.
            if mode == "deferred" and (worlds.has_extension or step % 2):
                worlds.refresh(f"v{number}")
        for number, sql in enumerate(queries) if step % 2 else ():
            assert_right(worlds, sql, f"v{number}", thresholds[number])
    assert problems(worlds) == [] == stale(worlds)


@pytest.fixture
def viewed(worlds):
    worlds.run(ROWS)
    create(worlds, JOIN)
    return worlds


def test_each_kind_of_change_costs_what_the_paper_says(viewed):
    viewed.run(
        "INSERT INTO s VALUES ('y', 1, 1, 0.5); UPDATE r SET prob = 0.8; UPDATE s SET c = 5; UPDATE k SET id = 2"
    )
    assert viewed.rows("SELECT b, c, prob FROM v") == [(1, 7, 0.6)] and counters(viewed, "v") == {
        "added": 1,
        "offset": 1,
    }
    viewed.run("UPDATE k SET c = 8")
    assert viewed.rows("SELECT b, c, prob FROM v") == [(1, 8, 0.6)] and "rebuilds" not in counters(viewed, "v")


def test_a_probability_that_is_read_as_data(worlds):
    sql = "SELECT a, prob * 2 AS doubled FROM r WHERE prob > 0.4"
    worlds.run(ROWS)
    create(worlds, sql)
    for prob in (0.3, 0.6, 0.7):
        worlds.run("UPDATE r SET prob = %s", prob)
        assert_right(worlds, sql)
    assert worlds.rows("SELECT doubled, prob FROM v") == [(1.4, 0.7)]


@pytest.mark.parametrize(
    ("type_name", "first", "equal", "other"),
    [
        ("numeric", "1.0", "1.00", "2"),
        ("float8", "'-0'", "0", "0.1234567890123456"),
        ("interval", "'1 day'", "'24 hours'", "'1 year'"),
        ("jsonb", "'[1.0]'", "'[1]'", "'null'"),
        ("json", "'[1,2]'", "'[1, 2]'", "'{}'"),
        ("timestamptz", "'2020-02-01 10:00+00'", "'2020-02-01 11:00+01'", "'2020-01-02'"),
        ("bytea", "'a'", "'\\x61'", "'\\x00'"),
        ("text[]", "'{a,NULL}'", "'{a,null}'", "'{}'"),
        ("char(3)", "'a'", "'a  '", "''"),
        ("point", "'(1,2)'", "'(1,2)'", "'(2,1)'"),
    ],
)
def test_columns_keep_their_types_under_any_writers_settings(db, type_name, first, equal, other):
    db.run(f"""CREATE TABLE t (id date PRIMARY KEY, x {type_name}, prob float8); SELECT happi_track('t');
               INSERT INTO t VALUES ('2020-01-02', {first}, 0.5), ('2020-01-03', NULL, 0.1)""")
    create(db, "SELECT x FROM t")
    db.run(f"""SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo'; SET IntervalStyle = iso_8601;
               SET bytea_output = escape; SET extra_float_digits = -5;
               INSERT INTO t VALUES ('2020-02-01', {equal}, 0.5), ('2020-02-02', {other}, 0.2);
               UPDATE t SET prob = 0.6 WHERE id = '2020-01-02'; DELETE FROM t WHERE prob = 0.1""")
    assert db.value(
        "SELECT format_type(atttypid, NULL) = %s::regtype::text"
        " FROM pg_attribute WHERE attrelid = 'v'::regclass AND attnum = 1",
        type_name,
    )
    assert db.value("SELECT array_agg(prob ORDER BY prob) FROM v") == [0.2, 0.8] and problems(db) == []


@pytest.mark.parametrize(
    ("sql", "reason"),
    [
        ("SELECT a FROM r WHERE now() > '2020-01-01'", "now() changes by itself"),
        ("SELECT a, current_date AS d FROM r", "current_date"),
        ("SELECT a FROM r, (SELECT random()) x", "random() changes by itself"),
        ("SELECT a FROM r WHERE current_setting('work_mem') <> ''", "current_setting()"),
        ("SELECT a, 'now'::text::date AS d FROM r", "'now' changes"),
        ("SELECT ctid AS place FROM r", "system column"),
        ("SELECT reading(a) FROM r", "reading() reads scratch.n"),
        ("SELECT undeclared(a) FROM r", "not declared IMMUTABLE"),
        ("SELECT a FROM r, pg_class", "not a table that can have triggers"),
        ("SELECT a FROM keyless", "has no key"),
        ("SELECT a FROM r ORDER BY a", "ORDER BY"),
    ],
)
def test_a_view_that_could_change_with_no_write_is_refused(worlds, sql, reason):
    worlds.run("""CREATE FUNCTION reading(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT max(a) FROM scratch.n';
                  CREATE FUNCTION undeclared(int) RETURNS int RETURN $1;
                  CREATE TABLE keyless (a int, prob float8); SELECT happi_track('keyless')""")
    error = worlds.error("SELECT happi_create_sql_view('v', %s)", sql)
    assert error.startswith("0A000") and reason in error and leftovers(worlds) == []


def test_renames_and_replacements_are_followed(db):
    db.run("""CREATE TABLE t (id int PRIMARY KEY, a int, prob float8); CREATE TABLE c (a int); SELECT happi_track('t');
              CREATE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1; CREATE VIEW w AS SELECT * FROM t;
              INSERT INTO t VALUES (1, 1, 0.5)""")
    create(db, "SELECT f(a) AS x, w.* FROM w")

    def rows_after(change):
        db.run(change)
        assert stale(db) == [] == problems(db)
        return db.rows("SELECT x, prob FROM v ORDER BY 1")

    renames = """ALTER TABLE t RENAME a TO b; ALTER TABLE t RENAME id TO n; ALTER TABLE t RENAME TO u;
                 ALTER FUNCTION f RENAME TO g"""
    assert rows_after(f"{renames}; INSERT INTO u VALUES (2, 2, 0.1)") == [(1, 0.5), (2, 0.1)]
    assert rows_after("CREATE OR REPLACE FUNCTION g(int) RETURNS int IMMUTABLE RETURN -$1") == [(-2, 0.1), (-1, 0.5)]
    assert rows_after("CREATE OR REPLACE VIEW w AS SELECT n AS id, a, prob FROM u JOIN c ON a = b") == []
    assert rows_after("INSERT INTO c VALUES (1)") == [(-1, 0.5)]
    assert rows_after("ALTER TABLE c ADD p real DEFAULT 0.5; SELECT happi_track('c', 'p', '{a}')") == [(-1, 0.25)]
    for refused in [
        "ALTER FUNCTION g VOLATILE",
        "SELECT happi_untrack('c')",
        "ALTER TABLE c DROP p",
        "ALTER TABLE c SET UNLOGGED",
    ]:
        assert db.error(refused).startswith("2BP01")
    db.run("DROP VIEW w CASCADE")
    assert leftovers(db) == [] and "happi_create_sql_view('scratch.v'" in db.notices[-1]


def test_dropping_a_table_takes_its_views(viewed):
    viewed.run("DROP TABLE k")
    assert leftovers(viewed) == [] and "has lost scratch.k" in viewed.notices[-1]


def test_a_writer_needs_no_rights_on_the_other_tables(viewed):
    viewed.run(
        "CREATE ROLE writer; GRANT USAGE, CREATE ON SCHEMA scratch TO writer;"
        " GRANT INSERT, SELECT ON k TO writer; SET ROLE writer"
    )
    try:
        viewed.run("INSERT INTO k VALUES (2, 1, 8)")
        assert viewed.error("SELECT happi_create_sql_view('mine', 'TABLE k')").startswith("42501")
    finally:
        viewed.run("RESET ROLE; DROP OWNED BY writer; DROP ROLE writer")
    assert_right(viewed, JOIN)


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_writers_to_different_tables_take_turns(viewed, connect, level):
    """In opposite orders, which separate locks would deadlock on."""
    other = connect()
    halves = ["INSERT INTO r VALUES ({0}, 2, {0}, 0.5)", "INSERT INTO k VALUES ({0}, 2, {0})"]
    viewed.run("INSERT INTO s VALUES ('y', 2, 1, 0.5)")
    other.run(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    viewed.run("BEGIN;" + halves[0].format(5))

    def second_writer():
        statements = ";".join(half.format(6) for half in reversed(halves))
        try:
            other.run(f"{statements}; COMMIT")
        except psycopg.errors.SerializationFailure:
            assert level != "READ COMMITTED"
            other.run("ROLLBACK")
            other.run(statements)

    with ThreadPoolExecutor() as pool:
        pending = pool.submit(second_writer)
        wait_until(lambda: viewed.value("SELECT pg_blocking_pids(%s)", other.pid))
        viewed.run(halves[1].format(5) + "; COMMIT")
        pending.result()
    assert_right(viewed, JOIN)
    assert viewed.value("SELECT count(*) FROM v") == 5


def test_an_implied_operator_is_followed_to_its_renamed_schema(db):
    db.run("""CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext; SET search_path = scratch, public, ext;
              CREATE TABLE u (id int PRIMARY KEY, s citext, prob float8); SELECT happi_track('u');
              CREATE TABLE c (s citext); INSERT INTO c VALUES ('A');
              SELECT happi_create_sql_view('v', 'SELECT id FROM u JOIN c USING (s)');
              INSERT INTO u VALUES (1, 'a', 0.5); ALTER SCHEMA ext RENAME TO renamed""")
    try:
        db.run("INSERT INTO u VALUES (2, 'a', 0.4)")
        assert db.rows("SELECT id, prob FROM v ORDER BY id") == [(1, 0.5), (2, 0.4)]
        assert db.rows("SELECT * FROM happi_verify('v')") == []
    finally:
        db.run("DROP TABLE v, u, c; DROP SCHEMA renamed CASCADE")
