"""db.install(), dumps of a core schema, and the extension's taking one over."""

import secrets
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from psycopg.conninfo import make_conninfo

import happi_pg
from happi_pg.client.cluster import scripts
from tests.support.catalog import CATALOG
from tests.support.database import FLIGHTS, ONE_STOP, Database, wait_until
from tests.support.hosts import ORDINARY_ROLE, CoreDatabase, as_ordinary_role

TAKE_OVER = "CREATE EXTENSION happi CASCADE"
OWNERS = """
    SELECT oid::regclass::text, relowner::regrole::text FROM pg_class
    WHERE relnamespace = 'public'::regnamespace OR relname ~ '^_view_[0-9a-f]{12}'
    UNION ALL SELECT proname, proowner::regrole::text FROM pg_proc WHERE proname ~ '^_view_[0-9a-f]{12}' ORDER BY 1"""
# All of the schema that is neither the extension's nor a view's, or that is not the superuser's.
FOREIGN_OBJECTS = """
    SELECT pg_describe_object(classid, objid, 0) FROM pg_depend d
    WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, 'happi'::regnamespace)
      AND pg_describe_object(classid, objid, 0) !~ '_view_[0-9a-f]{12}'
      AND (NOT EXISTS (SELECT FROM pg_depend e WHERE (e.classid, e.objid, e.deptype) = (d.classid, d.objid, 'e'))
           OR EXISTS (SELECT FROM pg_shdepend s JOIN pg_database b ON b.oid = dbid AND datname = current_database()
                      WHERE (s.classid, s.objid) = (d.classid, d.objid)))
    UNION ALL SELECT nspname FROM pg_namespace WHERE nspname ~ '^happi' AND (nspname <> 'happi' OR nspowner <> 10)"""
# It notes who runs it, in a way that no rollback undoes.
TRAP = """
    CREATE FUNCTION public.trap() RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
    BEGIN
        IF (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
            RAISE WARNING 'trapped';
        END IF;
        RETURN true;
    END $$"""


@pytest.fixture(scope="module")
def empty_database(cluster, shared_connection):
    """Makes a database, and gives a superuser's connection to it. They go with the cluster, which is quicker."""
    with ExitStack() as stack:

        def make():
            name = f"db_{secrets.token_hex(4)}"
            shared_connection.run(f"CREATE DATABASE {name}")
            return stack.enter_context(Database(cluster.direct_dsn(name)))

        yield make


def install(dsn):
    with happi_pg.connect(dsn) as library:
        return library.install()


@pytest.fixture(scope="module")
def estate(empty_database):
    """A superuser's connection to a core schema that two roles use. A test must roll back what it changes."""
    superuser = empty_database()
    dsn = as_ordinary_role(superuser)
    superuser.run(f"CREATE ROLE colleague LOGIN; GRANT colleague TO {ORDINARY_ROLE}")
    superuser.run("GRANT CREATE ON SCHEMA public TO colleague")
    with CoreDatabase(dsn) as db, CoreDatabase(make_conninfo(dsn, user="colleague")) as colleague:
        db.graph(FLIGHTS)
        db.create_view("one_stop", ONE_STOP, "triples")
        db.create_view("by_hand", "SELECT ?a ?b { ?a :A4 ?b OPTIONAL { ?b :A1 ?a } }", "triples", mode="manual")
        db.run("""CREATE TABLE label (id int PRIMARY KEY, item text, prob float8) PARTITION BY HASH (id);
                  CREATE TABLE part PARTITION OF label FOR VALUES WITH (MODULUS 1, REMAINDER 0);
                  INSERT INTO label VALUES (1, 'x', 0.5), (2, 'x', 0.3), (3, NULL, 0.9);
                  GRANT CREATE ON SCHEMA happi TO colleague""")
        db.track("label")
        db.correlate("label", ["item"])
        db.create_view("items", "SELECT item FROM label")
        db.create_view("named", "SELECT item FROM items WHERE item IS NOT NULL")
        colleague.run("""CREATE TABLE seen (at timestamptz, prob float8, id serial PRIMARY KEY);
                         SET TimeZone = 'Asia/Tokyo'; INSERT INTO seen VALUES ('2020-01-01 20:00Z', 0.5)""")
        colleague.track("seen")
        colleague.correlate("seen", ["at"])
        colleague.create_view("days", "SELECT extract(day FROM at)::int AS day FROM seen")
        # These stay pending.
        db.run("UPDATE triples SET prob = 0.6 WHERE id = 2; INSERT INTO label VALUES (4, 'x', 0.1)")
    return superuser


def shown(db, view):
    return {row[:-3]: pytest.approx(row[-3]) for row in db.rows(f"TABLE {view}")}


def check_estate(db, library):
    """The estate is whole, and follows writes. This leaves it as it was, but with nothing pending."""

    def refreshed(view):
        if view == "days":
            db.run("SET ROLE colleague")
        library.refresh(view)
        assert library.verify(view) == []
        db.run("RESET ROLE")
        return shown(db, view)

    assert refreshed("one_stop") == {("SIN", "MUN"): 0.552, ("DEL", "BAR"): 0.48, ("DEL", "JFK"): 0.36}
    assert refreshed("items") == {("x",): 0.9, (None,): 0.9} and refreshed("days") == {(2,): 0.5}
    assert db.error("UPDATE part SET prob = 0.6").startswith("23514 the alternatives")
    assert db.error("INSERT INTO seen VALUES ('2020-01-01 20:00Z', 0.6)").startswith("23514 the alternatives")
    assert db.error("UPDATE triples SET prob = 2").startswith("23514 fact")
    assert db.error("INSERT INTO label VALUES (9, NULL, 2)").startswith("23514 row")
    with db.connection.transaction(force_rollback=True):
        db.run("""UPDATE triples SET prob = 0.5 WHERE id = 5; DELETE FROM part WHERE id = 1;
                  INSERT INTO seen VALUES ('2020-01-02 20:00Z', 0.25)""")
        assert refreshed("one_stop")["DEL", "JFK"] == 0.3 and refreshed("by_hand") == {("MUN", "JFK"): 0.5}
        assert refreshed("named") == {("x",): 0.4} and refreshed("days") == {(2,): 0.5, (3,): 0.25}
        assert [row.prob for row in library.sql("SELECT item FROM label WHERE item = 'x'")] == [0.4]


def restore(source_dsn, target_dsn):
    dump = subprocess.run(["pg_dump", "-Fc", source_dsn], capture_output=True, check=True).stdout
    result = subprocess.run(["pg_restore", "--exit-on-error", "-d", target_dsn], input=dump, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_a_core_schema_is_restored_then_taken_over_and_restored_again(estate, empty_database, shared_connection):
    superuser = empty_database()
    dsn = as_ordinary_role(superuser)
    superuser.run(f"ALTER SCHEMA public OWNER TO {ORDINARY_ROLE}; GRANT CREATE ON SCHEMA public TO colleague")
    # A role can only be given objects in a schema where it may create them, and a dump grants that last.
    superuser.run(f"ALTER DEFAULT PRIVILEGES FOR ROLE {ORDINARY_ROLE} GRANT CREATE ON SCHEMAS TO colleague")
    restore(make_conninfo(estate.dsn, user=ORDINARY_ROLE), dsn)
    assert not superuser.value("SELECT happi._has_write_checks('label'::regclass)")
    # This connection has cached plans and compiled functions of the core schema.
    with Database(dsn) as db, happi_pg.connect(db.connection) as library:
        check_estate(db, library)
        assert install(superuser.dsn) == "extension" == library.install()
        assert superuser.rows(CATALOG) == shared_connection.rows(CATALOG)
        assert superuser.rows(OWNERS) == estate.rows(OWNERS) and superuser.rows(FOREIGN_OBJECTS) == []
        check_estate(db, library)

    last = empty_database()
    restore(superuser.dsn, last.dsn)
    assert last.rows(OWNERS) == estate.rows(OWNERS)
    assert not last.value("SELECT bool_or(proacl IS NULL) FROM pg_proc WHERE proname ~ '^_view_[0-9a-f]{12}'")
    with Database(make_conninfo(last.dsn, user=ORDINARY_ROLE)) as db, happi_pg.connect(db.connection) as library:
        check_estate(db, library)


def tamper(superuser, sql):
    superuser.notices.clear()
    superuser.run(f"SET LOCAL ROLE {ORDINARY_ROLE}; {TRAP}; {sql}; RESET ROLE")


def test_the_take_over_trusts_nothing_that_the_role_could_change(estate, shared_connection):
    owners, before = estate.rows(OWNERS), shown(estate, "one_stop")
    with estate.connection.transaction(force_rollback=True):
        tamper(
            estate,
            r"""DO $do$ DECLARE f regprocedure; BEGIN
                    FOR f IN SELECT oid FROM pg_proc WHERE pronamespace = 'happi'::regnamespace AND prokind = 'f' LOOP
                        EXECUTE format($$CREATE OR REPLACE FUNCTION %s(%s) RETURNS %s LANGUAGE plpgsql
                                         AS 'BEGIN PERFORM public.trap(); RAISE ''tampered with''; END';
                                         GRANT ALL ON FUNCTION %s TO colleague; COMMENT ON FUNCTION %4$s IS 'mine'$$,
                                       split_part(f::text, '(', 1), pg_get_function_arguments(f),
                                       pg_get_function_result(f), f);
                    END LOOP;
                END $do$;
                CREATE FUNCTION happi._with_descendants(regclass[]) RETURNS boolean RETURN public.trap();
                ALTER TABLE happi._views ADD CHECK (public.trap()), ENABLE ROW LEVEL SECURITY;
                DROP TABLE by_hand""",
        )
        estate.run(TAKE_OVER)
        assert estate.rows(CATALOG) == shared_connection.rows(CATALOG) and estate.rows(FOREIGN_OBJECTS) == []
        assert set(estate.rows(OWNERS)) < set(owners) and "a live view that is gone" in str(estate.notices)
        assert not estate.value("SELECT bool_or(prosrc ~ 'tampered') FROM pg_proc")
        pending = dict(estate.rows("SELECT name, pending_changes FROM happi.views"))
        assert pending == {"one_stop": 1, "items": 1, "named": 1, "days": 0} and shown(estate, "one_stop") == before
        estate.run("ALTER TABLE label ALTER prob SET DEFAULT 0; SELECT happi_refresh(name) FROM happi.views")
        assert shown(estate, "one_stop")["SIN", "MUN"] == 0.552 and shown(estate, "named") == {("x",): 0.9}
        assert estate.rows("SELECT problem FROM happi.views, happi_verify(name)") == []
        assert "trapped" not in str(estate.notices)


def test_the_take_over_lets_a_writer_finish(estate):
    with Database(estate.dsn) as other, Database(make_conninfo(estate.dsn, user=ORDINARY_ROLE)) as writer:
        writer.run("BEGIN; LOCK label IN ROW EXCLUSIVE MODE")
        with ThreadPoolExecutor() as pool:
            taking = pool.submit(other.run, f"BEGIN; {TAKE_OVER}; ROLLBACK")
            wait_until(lambda: estate.value("SELECT pg_blocking_pids(%s)", other.pid))
            assert writer.run("INSERT INTO label VALUES (5, 'y', 0.5)").rowcount == 1
            writer.run("ROLLBACK")
            taking.result()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            "CREATE TABLE happi._mine (); CREATE VIEW report AS TABLE happi.tables",
            "They are: rule _RETURN on view public.report, table happi._mine.",
        ),
        ("CREATE INDEX ON happi._views (id) WHERE public.trap()", "happi._views has been altered"),
        (
            "UPDATE happi._views SET relation = 'label' WHERE relation = 'items'::regclass",
            "live view public.label, because its entry in happi._views does not match",
        ),
        ("ALTER TABLE days OWNER TO CURRENT_USER", "its parts in the schema happi have another owner"),
        ("ALTER TABLE part DISABLE TRIGGER USER; UPDATE part SET prob = 0.6", "(item)=(x) sum to 1.8"),
        (
            "CREATE OR REPLACE FUNCTION happi._version() RETURNS text LANGUAGE sql AS $$ SELECT '0.10.0' $$",
            "the core schema of happi 0.10.0, which is newer",
        ),
    ],
    ids=["objects", "list", "entry", "owner", "rows", "version"],
)
def test_the_take_over_says_what_is_in_its_way(estate, change, message):
    with estate.connection.transaction(force_rollback=True):
        tamper(estate, change)
        assert message in estate.error(TAKE_OVER) and "trapped" not in str(estate.notices)


def report_version(db, version):
    db.run(f"CREATE OR REPLACE FUNCTION happi._version() RETURNS text LANGUAGE sql AS $$ SELECT '{version}' $$")


def failure(call, *arguments):
    with pytest.raises(happi_pg.Error) as caught:
        call(*arguments)
    return f"{caught.value} {caught.value.hint}"


def test_versions_say_which_to_upgrade(estate, tmp_path, monkeypatch):
    shutil.copytree(scripts._FOLDER, tmp_path / "sql")
    monkeypatch.setattr(scripts, "_FOLDER", tmp_path / "sql")
    (tmp_path / "sql/upgrades/core").mkdir(exist_ok=True)
    for version in ("0.2.8", "0.2.9", "0.2.10"):
        step = f"INSERT INTO public.steps VALUES ('{version}');"
        (tmp_path / f"sql/upgrades/core/{version}.sql").write_text(step)
    library = happi_pg.connect(estate.connection)
    with estate.connection.transaction(force_rollback=True):
        estate.run(f"SET LOCAL ROLE {ORDINARY_ROLE}; CREATE TABLE steps (version text)")
        report_version(estate, "0.10.0")
        for call in (library.install, lambda: library.sql("SELECT 1")):
            assert "Upgrade the Python package happi_pg to 0.10.0" in failure(call)
        report_version(estate, "0.2.9")
        assert "0.2.9, which is older than this library" in failure(library.sql, "SELECT 1")
        estate.run("SET LOCAL ROLE colleague")
        assert f"only the role {ORDINARY_ROLE}" in failure(library.install)
        estate.run(f"SET LOCAL ROLE {ORDINARY_ROLE}; DROP FUNCTION happi._has_write_checks")
        assert library.install() == "core" == library.install()
        assert estate.rows("TABLE steps") == [("0.2.9",), ("0.2.10",)]
        library.refresh("items")
        assert shown(estate, "items")["x",] == 0.9
        assert estate.value("SELECT happi._has_write_checks('label'::regclass)")


def test_jobs_that_start_together_install_into_a_schema_that_was_made_for_them(empty_database):
    superuser = empty_database()
    as_ordinary_role(superuser)
    superuser.run(f"REVOKE CREATE ON DATABASE {superuser.connection.info.dbname} FROM {ORDINARY_ROLE}")
    dsn = make_conninfo(superuser.dsn, user=ORDINARY_ROLE)
    assert f"Ask for CREATE SCHEMA happi AUTHORIZATION {ORDINARY_ROLE}" in failure(install, dsn)
    superuser.run("CREATE SCHEMA happi; CREATE TABLE happi.other ()")
    assert "belongs to the role" in failure(install, dsn)
    superuser.run(f"ALTER SCHEMA happi OWNER TO {ORDINARY_ROLE}")
    assert "holds other objects" in failure(install, dsn)
    superuser.run("DROP TABLE happi.other")

    waiting = "SELECT count(*) = 2 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
    repeatable = make_conninfo(dsn, options=r"-c default_transaction_isolation=repeatable\ read")
    with Database(dsn) as first, ThreadPoolExecutor() as pool:
        with first.connection.transaction():
            assert happi_pg.connect(first.connection).install() == "core"
            second, third = pool.submit(install, dsn), pool.submit(failure, install, repeatable)
            wait_until(lambda: superuser.value(waiting))
        assert second.result() == "core" and "Retry" in third.result()


def test_a_superuser_gets_the_core_schema_while_pl_python_cannot_load(empty_database):
    db = empty_database()
    db.run("""CREATE FUNCTION lacks_library() RETURNS event_trigger LANGUAGE plpgsql
              AS $$ BEGIN RAISE undefined_file USING MESSAGE = 'could not load library'; END $$;
              CREATE EVENT TRIGGER broken ON ddl_command_start WHEN TAG IN ('CREATE LANGUAGE')
              EXECUTE FUNCTION lacks_library()""")
    library = happi_pg.connect(db.connection)
    with pytest.warns(happi_pg.Warning, match="PL/Python does not work"):
        assert library.install() == "core"
    # As for a role named happi.
    db.run("DROP EVENT TRIGGER broken; SET search_path = happi, public")
    assert "SCHEMA public" in db.error(TAKE_OVER)
    assert library.install() == "extension" and db.rows(FOREIGN_OBJECTS) == []
