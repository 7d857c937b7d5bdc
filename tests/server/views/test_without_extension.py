"""Live views on the core schema, where no event trigger sees DDL. The property tests run on it too."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg.conninfo import make_conninfo

import happi_pg
from happi_pg.client.cluster import postgres
from happi_pg.errors import NeedsExtension
from tests.support import hosts
from tests.support.database import Database, wait_until
from tests.support.views import assert_right, counters, leftovers, problems, stale

pytestmark = pytest.mark.client_host

CHAIN = "SELECT ?a ?c { ?a <x:p> ?b . ?b <x:p> ?c }"
COLUMNS = "id int PRIMARY KEY, subject text, predicate text, object text, prob float8"
FACTS = "(1, '<x:a>', '<x:p>', '<x:b>', 0.5), (2, '<x:b>', '<x:p>', '<x:c>', 0.6), (3, '<x:c>', '<x:p>', '<x:d>', 0.7)"
EXTEND = "INSERT INTO triples VALUES (4, '<x:d>', '<x:p>', '<x:e>', 0.8)"
HALVE = "UPDATE triples SET prob = prob / 2"
BY_CITY = "SELECT city FROM sighting"


def chain(db, definition=f"({COLUMNS})"):
    db.run(f"CREATE TABLE triples {definition}; INSERT INTO triples VALUES {FACTS}")
    db.attach("triples")
    db.create_view("v", CHAIN, "triples")


def sightings(db):
    db.run("""CREATE TABLE sighting (gone int, id int PRIMARY KEY, city text, block int, prob float8);
              ALTER TABLE sighting DROP gone;
              INSERT INTO sighting VALUES (1, 'Oslo', 1, 0.5), (2, 'Oslo', 2, 0.5), (3, 'Rome', 3, 0.25)""")
    db.track("sighting")


def shown(db, view="v"):
    return {row[0]: row[-3] for row in db.rows(f"TABLE {view}")}


def refusal(call, *arguments, **options):
    with pytest.raises(happi_pg.Error) as caught:
        call(*arguments, **options)
    return f"{caught.value} {caught.value.hint}"


def assert_catches_up(db):
    """And is then incremental again."""
    assert stale(db) == ["v"]
    db.refresh("v")
    assert_right(db, "v", CHAIN)
    rebuilds = counters(db, "v").get("rebuilds")
    db.run(HALVE)
    db.refresh("v")
    assert_right(db, "v", CHAIN)
    assert counters(db, "v").get("rebuilds") == rebuilds


@pytest.fixture
def other_role(db, shared_connection):
    """Connects as a role that has no privileges yet."""
    shared_connection.run("DO $$ BEGIN CREATE ROLE etl_job LOGIN; EXCEPTION WHEN duplicate_object THEN END $$")
    db.run("GRANT USAGE, CREATE ON SCHEMA scratch TO etl_job")
    with hosts.CoreDatabase(make_conninfo(db.dsn, user="etl_job")) as other:
        other.run("SET search_path = scratch")
        yield other
        other.run("DROP OWNED BY etl_job CASCADE")
    db.run("REVOKE CREATE ON SCHEMA happi FROM etl_job")


def test_a_refresh_applies_only_what_was_logged(db):
    chain(db)
    db.run(f"{EXTEND}; UPDATE triples SET prob = 0.1 WHERE id = 1")
    db.run("ALTER TABLE triples ADD note text; CREATE INDEX ON triples (subject); GRANT SELECT ON triples TO PUBLIC")
    db.run("VACUUM FREEZE ANALYZE triples")
    (view,) = db.library.views()
    assert view[:6] == ("v", "triples", CHAIN, "deferred", 0, 2) and (view.stale, view.tables) == (False, ["triples"])
    db.refresh("v")
    assert_right(db, "v", CHAIN)
    assert counters(db, "v") == {"added": 1, "offset": 1} and db.views("pending_changes") == {"v": 0}
    db.run("UPDATE v SET prob = 0.9, prob_low = 0.9, prob_high = 0.9 WHERE a = '<x:a>'")
    assert db.verify("v") == [("the probability differs", {"a": "<x:a>", "c": "<x:c>"}, 0.9, pytest.approx(0.06))]
    db.drop_view("v")
    assert leftovers(db) == []


def test_aggregates_and_recursion(db):
    db.run("""CREATE TABLE arc (a int, b int, prob float8, PRIMARY KEY (a, b));
              INSERT INTO arc VALUES (1, 2, 0.5), (2, 3, 0.5)""")
    db.track("arc")
    # Without listed paths, the answers refer to a network that the view must store.
    db.run("SET happi.shortcuts_off = 'path_lists'")
    db.create_view(
        "reach", "WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT b FROM r JOIN arc ON a = n) SELECT n FROM r"
    )
    db.create_view("forks", "SELECT a FROM arc GROUP BY a HAVING count(*) > 1")
    for write, reach, forks in [
        ("INSERT INTO arc VALUES (1, 3, 0.5)", {1: 1, 2: 0.5, 3: 0.625}, {1: 0.25}),
        ("UPDATE arc SET prob = 1 WHERE b = 2", {1: 1, 2: 1, 3: 0.75}, {1: 0.5}),
    ]:
        db.run(write)
        db.refresh("reach")
        db.refresh("forks")
        assert (shown(db, "reach"), shown(db, "forks")) == (reach, forks)
    assert problems(db) == [] and "rebuilds" not in counters(db, "forks")
    assert [row[:2] for row in db.library.sql("SELECT a FROM forks JOIN reach ON n = 3")] == [(1, 0.5)]
    assert db.library.explain("SELECT n FROM reach", {"n": 3}).prob == 0.75


def test_a_view_keeps_the_settings_of_its_creation(db):
    db.run("CREATE TABLE event (id int PRIMARY KEY, at timestamptz, prob float8); SET TimeZone = 'Asia/Tokyo'")
    db.track("event")
    db.create_view("v", "SELECT at::date::text AS day FROM event")
    db.run("SET TimeZone = 'UTC'; SET DateStyle = German; INSERT INTO event VALUES (1, '2020-01-01 20:00+00', 0.5)")
    with db.connection.transaction():
        db.refresh("v")
        assert db.rows("SELECT current_setting('TimeZone'), current_setting('row_security')") == [("UTC", "on")]
    assert shown(db) == {"2020-01-02": 0.5}


def test_a_manual_view_has_no_triggers_on_its_tables(db):
    sightings(db)
    db.create_view("v", BY_CITY, mode="manual")
    db.run("DELETE FROM sighting WHERE id = 1")
    assert db.rows("SELECT FROM pg_trigger WHERE tgrelid = 'sighting'::regclass") == []
    assert [row.problem for row in db.verify("v")] == ["the probability differs"]
    db.refresh("v")
    assert shown(db) == {"Oslo": 0.5, "Rome": 0.25}


@pytest.mark.parametrize("mode", ["immediate", "commit"])
def test_the_other_modes_are_refused_by_name(db, mode):
    sightings(db)
    with pytest.raises(NeedsExtension, match=f"the mode .{mode}. needs the extension") as caught:
        db.library.create_view("v", BY_CITY, mode=mode)
    assert "deferred" in caught.value.hint and leftovers(db) == []


def test_ddl_that_changes_rows_unseen(db):
    chain(db)
    trigger = db.value("SELECT tgname FROM pg_trigger WHERE tgname LIKE 'happi%update'")
    for ddl in [
        f"ALTER TABLE triples DISABLE TRIGGER {trigger}; {HALVE}; ALTER TABLE triples ENABLE ALWAYS TRIGGER {trigger}",
        f"DROP TRIGGER {trigger} ON triples; {HALVE}",
        "ALTER TABLE triples ALTER prob TYPE float8 USING prob * 2",
        f"ALTER TABLE triples ALTER prob TYPE numeric, ALTER id TYPE bigint USING id + 10; {EXTEND}",
        """CREATE TABLE parent (prob numeric); ALTER TABLE triples INHERIT parent;
           UPDATE parent SET prob = 0.3; ALTER TABLE triples NO INHERIT parent""",
        "ALTER TABLE v DISABLE TRIGGER USER; TRUNCATE v; ALTER TABLE v ENABLE TRIGGER USER",
    ]:
        print(ddl)
        db.run(ddl)
        assert_catches_up(db)


def test_ddl_twice_in_the_transaction_of_a_refresh(db):
    chain(db)
    with db.connection.transaction():
        for _ in range(2):
            db.run("ALTER TABLE triples ALTER prob TYPE float8 USING prob / 2")
            db.refresh("v")
            assert_right(db, "v", CHAIN)


def test_renames_are_followed(db):
    sightings(db)
    db.create_view("v", BY_CITY)
    db.run("""ALTER TABLE sighting RENAME city TO town; ALTER TABLE sighting RENAME TO seen; ALTER TABLE v RENAME TO w;
              UPDATE seen SET town = 'Rome' WHERE id = 2""")
    db.refresh("w")
    assert shown(db, "w") == {"Oslo": 0.5, "Rome": 0.625}


def test_a_label_that_is_renamed_and_renamed_back(db):
    db.run("CREATE TYPE term AS ENUM ('<x:p>')")
    chain(db, f"({COLUMNS.replace('predicate text', 'predicate term')})")
    db.run(f"ALTER TYPE term RENAME VALUE '<x:p>' TO 'q'; {HALVE}; ALTER TYPE term RENAME VALUE 'q' TO '<x:p>'")
    assert_catches_up(db)


def test_partitions(db):
    chain(db, f"({COLUMNS}) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF triples FOR VALUES FROM (0) TO (4)")
    for ddl in [
        f"CREATE TABLE high PARTITION OF triples DEFAULT; {EXTEND.replace('triples', 'high')}",
        "ALTER TABLE triples DETACH PARTITION high; UPDATE high SET prob = 1;"
        "ALTER TABLE triples ATTACH PARTITION high DEFAULT",
        "ALTER TABLE triples DETACH PARTITION low",
    ]:
        db.run(ddl)
        assert_catches_up(db)
    db.run("DELETE FROM low; DELETE FROM high")
    assert db.views("pending_changes") == {"v": 1}
    assert db.rows("SELECT FROM pg_trigger WHERE tgrelid = 'low'::regclass") == []


def test_a_partition_that_comes_during_a_refresh(db, connect):
    chain(db, f"({COLUMNS}) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF triples FOR VALUES FROM (0) TO (4)")
    db.run(f"CREATE TABLE high (LIKE triples INCLUDING ALL); {EXTEND.replace('triples', 'high')}")
    other = connect()
    other.run(f"BEGIN; LOCK happi._view_{db.value('SELECT id FROM happi._views')}_answers")
    with ThreadPoolExecutor() as pool:
        refreshing = pool.submit(db.refresh, "v", True)
        wait_until(lambda: other.value("SELECT pg_blocking_pids(%s)", db.pid))
        other.run("ALTER TABLE triples ATTACH PARTITION high FOR VALUES FROM (4) TO (9); COMMIT")
        refreshing.result()
    db.run("ALTER TABLE triples DETACH PARTITION high")
    assert_catches_up(db)


def test_writers_that_go_by_the_old_columns(db, connect):
    """One is under way as the view comes to read another column, and one has a snapshot from before."""
    sightings(db)
    db.run("CREATE VIEW shown AS SELECT id, city, prob FROM sighting")
    db.create_view("v", "SELECT city FROM shown")
    db.run("CREATE OR REPLACE VIEW shown AS SELECT id, city, prob FROM sighting WHERE block < 9")
    under_way, old_snapshot = connect(), connect()
    old_snapshot.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    under_way.run("BEGIN; UPDATE sighting SET block = 9 WHERE id = 3")
    with ThreadPoolExecutor() as pool:
        refreshing = pool.submit(db.refresh, "v")
        wait_until(lambda: refreshing.done() or under_way.value("SELECT pg_blocking_pids(%s)", db.pid))
        under_way.run("COMMIT")
        refreshing.result()
    assert shown(db) == {"Oslo": 0.75}
    old_snapshot.run("UPDATE sighting SET block = 9 WHERE id = 1; COMMIT")
    db.refresh("v")
    assert shown(db) == {"Oslo": 0.5}


def test_a_table_that_is_tracked_otherwise(db):
    sightings(db)
    db.create_view("v", BY_CITY)
    before = shown(db)
    db.run("ALTER TABLE sighting DROP id, DROP prob; INSERT INTO sighting VALUES ('Bern', 4)")
    assert "sighting is no longer uncertain" in refusal(db.library.refresh, "v") and shown(db) == before
    db.run("ALTER TABLE sighting ADD chance real DEFAULT 0.5")
    db.track("sighting", "chance")
    assert "has no key" in refusal(db.library.refresh, "v")
    db.run("CREATE UNIQUE INDEX ON sighting (block)")
    db.library.track("sighting", "chance", key="block")
    db.refresh("v")
    db.run("ALTER TABLE sighting ALTER block TYPE text USING 'b' || block; DELETE FROM sighting WHERE city = 'Rome'")
    db.refresh("v")
    assert shown(db) == {"Oslo": 0.75, "Bern": 0.5}


def test_what_no_rebuild_can_mend_fails_the_refresh_and_no_writer(db):
    chain(db)
    parts = "happi._view_" + db.value("SELECT id FROM happi._views")
    for ddl, reason in [
        ("ALTER TABLE triples DROP subject", "triples is no longer a graph"),
        ("ALTER TABLE triples DROP id", "triples is no longer a graph"),
        ("ALTER TABLE triples DROP CONSTRAINT happi_graph, ALTER id TYPE text USING 'f' || id", "no longer a graph"),
        ("CREATE TABLE child () INHERITS (triples)", "has child tables"),
        ("ALTER TABLE triples SET UNLOGGED", "unlogged"),
        ("ALTER TABLE triples ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "row-level security"),
        ("ALTER TABLE v DROP c", "one of its own columns"),
        ("ALTER TABLE v ALTER prob TYPE numeric(2, 1)", "one of its own columns"),
        (f"DROP TABLE {parts}_changes", "one of its parts"),
        (f"DROP TABLE {parts}", "one of its parts"),
    ]:
        with db.connection.transaction(force_rollback=True):
            db.run(f"{ddl}; {HALVE}; DELETE FROM triples")
            assert reason in refusal(db.library.refresh, "v"), ddl
            assert "parts" in reason or stale(db) == ["v"], ddl
            db.drop_view("v")
            assert leftovers(db) == []


@pytest.mark.parametrize("graph", [None, "triples"])
def test_a_view_whose_table_is_dropped_does_not_pass_for_certain(db, graph):
    db.graph([("a", "p", "b", 0.5)])
    db.create_view("v", "SELECT ?s { ?s ?p ?o }" if graph else "SELECT subject FROM triples", graph)
    db.run("CREATE VIEW plain AS TABLE v; DROP TABLE triples CASCADE")
    assert "has been dropped" in refusal(db.library.refresh, "v")
    assert "has been dropped" in db.verify("v")[0].problem
    for relation in ("v", "plain"):
        assert "has lost" in refusal(db.library.sql, f"SELECT * FROM {relation}")


def test_a_plain_drop_is_swept_up(db, connect):
    chain(db)
    db.create_view("w", CHAIN, "triples")
    db.run(f"DROP TABLE w; {EXTEND}")
    with connect() as reader:
        # The sweep must not wait for it.
        reader.run("BEGIN; TABLE triples")
        db.refresh("v")
        assert db.value("SELECT count(*) FROM happi._views") == 2
        reader.run("COMMIT")
    db.refresh("v")
    kept = db.value("SELECT id FROM happi._views")
    assert all(kept in name for (name,) in leftovers(db))


def test_another_roles_writes_are_logged_and_it_gets_at_nothing(db, other_role):
    chain(db)
    view_id = db.value("SELECT id FROM happi._views")
    db.run("GRANT INSERT ON triples TO etl_job")
    other_role.run(EXTEND)
    for attempt in [
        "TABLE v",
        *(f"TABLE happi._view_{view_id}{part}" for part in ("", "_answers", "_uses", "_changes")),
        f"DELETE FROM happi._view_{view_id}_changes",
        "DELETE FROM happi._views",
        f"SELECT happi._enter_view('{view_id}', 'v', NULL, 'manual')",
        f"SELECT happi._drop_view_parts('{view_id}')",
    ]:
        assert other_role.error(attempt).startswith("42501"), attempt
    assert other_role.run("UPDATE happi._own_views SET is_stale = true").rowcount == 0
    assert other_role.library.views() == [] and "must be owner" in refusal(other_role.library.refresh, "v")
    db.refresh("v")
    assert_right(db, "v", CHAIN)
    assert counters(db, "v") == {"added": 1}


def test_what_a_second_role_needs_for_views_of_its_own(db, other_role):
    chain(db)
    db.run("GRANT SELECT, TRIGGER ON triples TO etl_job")
    create = other_role.library.create_view
    assert "GRANT CREATE ON SCHEMA happi TO etl_job" in refusal(create, "w", CHAIN, graph="triples")
    db.run("GRANT CREATE ON SCHEMA happi TO etl_job")
    assert "in the mode 'manual'" in refusal(create, "w", CHAIN, graph="triples")
    assert create("w", CHAIN, mode="manual", graph="triples") == 2
    sightings(other_role)
    create("x", BY_CITY)
    other_role.run("DELETE FROM sighting WHERE id = 1")
    other_role.refresh("x")
    assert shown(other_role, "x") == {"Oslo": 0.5, "Rome": 0.25}
    other_role.drop_view("w")
    other_role.drop_view("x")
    assert db.rows("SELECT relation::text FROM happi._views") == [("v",)]


def test_a_new_owner_is_told_what_to_take_over(db, other_role, shared_connection):
    chain(db)
    with Database(make_conninfo(db.dsn, user=shared_connection.value("SELECT current_user"))) as superuser:
        superuser.run("""ALTER TABLE scratch.v OWNER TO etl_job; ALTER TABLE scratch.triples OWNER TO etl_job;
                         GRANT CREATE ON SCHEMA happi TO etl_job""")
        superuser.run(f"SET search_path = scratch; SET session_replication_role = replica; {EXTEND}")
        superuser.run(refusal(other_role.library.refresh, "v").partition("Hand them over too: ")[2])
        assert "Connect as etl_job" in refusal(happi_pg.connect(superuser.connection).refresh, "v")
    other_role.refresh("v")
    assert_right(other_role, "v", CHAIN)


@pytest.mark.parametrize("option", ["--no-comments", "--schema-only"])
def test_dump_and_restore(db, new_database, option):
    sightings(db)
    chain(db)
    db.create_view("cities", BY_CITY)
    db.create_view("dropped", BY_CITY)
    db.run(f"DROP TABLE dropped; {EXTEND}")
    bindir = postgres.find().bindir
    dump = subprocess.run([bindir / "pg_dump", option, db.dsn], capture_output=True, check=True).stdout
    dsn = hosts.as_ordinary_role(new_database(extension=False))
    subprocess.run([bindir / "psql", "-Xqv", "ON_ERROR_STOP=1", dsn], input=dump, stdout=subprocess.DEVNULL, check=True)
    with hosts.CoreDatabase(dsn) as restored:
        # The restored table's columns have other numbers.
        restored.run("""SET search_path = scratch; DELETE FROM sighting WHERE id > 1;
                        INSERT INTO sighting VALUES (1, 'Oslo', 1, 0.5), (4, 'Bern', 4, 0.1) ON CONFLICT DO NOTHING;
                        UPDATE sighting SET prob = prob * 2""")
        for view in ("v", "cities"):
            restored.refresh(view)
        assert_right(restored, "v", CHAIN)
        assert shown(restored, "cities") == {"Oslo": 1, "Bern": 0.2}
        restored.run("UPDATE sighting SET prob = 0.3 WHERE id = 4")
        restored.refresh("cities")
        assert shown(restored, "cities") == {"Oslo": 1, "Bern": 0.3} and counters(restored, "cities") == {"offset": 1}
        assert problems(restored) == []
        if option == "--schema-only":
            # No entry says that its table was dropped, so writers are told how to be rid of the rest.
            restored.run("DELETE FROM sighting")
            restored.run(re.search("DROP FUNCTION .* CASCADE", restored.notices[-1])[0])
        restored.drop_view("v")
        restored.drop_view("cities")
        assert leftovers(restored) == []


def test_the_extension_carries_on_a_view_and_sees_earlier_ddl(new_database):
    superuser = new_database(extension=False)
    with hosts.CoreDatabase(hosts.as_ordinary_role(superuser)) as core:
        sightings(core)
        chain(core)
        core.create_view("crowded", f"{BY_CITY} GROUP BY city HAVING count(*) > 1")
        core.run("""INSERT INTO sighting VALUES (4, 'Rome', 4, 0.5);
                    ALTER TABLE triples ALTER prob TYPE float8 USING prob / 2""")
        superuser.run("CREATE EXTENSION happi CASCADE")
        core.run("SELECT happi_refresh(name) FROM happi.views")
        assert shown(core, "crowded") == {"Oslo": 0.25, "Rome": 0.125}
        assert_right(core, "v", CHAIN)
        assert problems(superuser) == [] == stale(superuser)
