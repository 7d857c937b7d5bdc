import pytest

from tests.support.database import FLIGHTS, ONE_STOP

ADD_E6 = "INSERT INTO scratch.triples (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2)"
ROLES = "alice, bob, writer"


@pytest.fixture
def roles(db):
    """alice owns the graph and a view of it. writer may write the graph, and bob may do nothing."""
    db.run(f"CREATE ROLE alice; CREATE ROLE bob; CREATE ROLE writer; GRANT ALL ON SCHEMA scratch TO {ROLES}")
    db.run("SET SESSION AUTHORIZATION alice")
    db.graph(FLIGHTS)
    db.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    db.run("GRANT INSERT, DELETE ON triples TO writer")
    yield db
    db.connection.rollback()
    db.run(f"RESET SESSION AUTHORIZATION; DISCARD TEMP; DROP OWNED BY {ROLES} CASCADE; DROP ROLE {ROLES}")


def become(db, role):
    db.run(f"SET SESSION AUTHORIZATION {role}")


def record_who_writes(db, table):
    db.run(f"""
        CREATE TABLE seen (who text); GRANT ALL ON seen TO PUBLIC;
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN INSERT INTO scratch.seen VALUES (current_user); RETURN NULL; END $$;
        CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON {table} EXECUTE FUNCTION note()""")


def test_an_ordinary_role_uses_everything(roles):
    roles.run("SELECT happi_create_view('d', 'ASK { ?a ?p ?b FILTER(?a != ?b) }', mode => 'deferred')")
    roles.run(ADD_E6)
    roles.run("SELECT happi_refresh('d'), happi_refresh('v', true)")
    assert roles.value("SELECT max(happi_prob(provenance)) FROM happi_trace_view('v')") == 0.6392
    assert roles.value("SELECT count(*) FROM happi_impact('v', 6)") == 3
    assert roles.rows("SELECT problem FROM happi.views, happi_verify(name)") == []
    roles.run("SELECT happi_drop_view('v'), happi_drop_view('d'), happi_detach('triples'), happi_attach('triples')")


def test_a_role_that_may_only_write_keeps_the_views_right_under_any_settings(roles):
    roles.run("SELECT happi_create_view('d', 'SELECT ?a ?none { ?a <A1> ?b }', mode => 'deferred')")
    roles.run("SELECT happi_create_view('i', 'SELECT ?a ?none { ?a <A1> ?b }')")
    become(roles, "writer")
    roles.run("""
        CREATE FUNCTION trap(anyelement, anyelement) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trap'; END $$;
        CREATE FUNCTION trap(text, text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trap'; END $$;
        CREATE OPERATOR = (LEFTARG = text, RIGHTARG = text, FUNCTION = trap);
        CREATE FUNCTION unnest(text[]) RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN RAISE 'trap'; END $$;
        CREATE FUNCTION cardinality(bigint[]) RETURNS integer LANGUAGE plpgsql AS $$ BEGIN RAISE 'trap'; END $$;
        CREATE TEMP TABLE v (); CREATE TEMP TABLE happi_new (); CREATE TEMP TABLE pg_class ();
        CREATE TEMP TABLE bytea ();
        SET search_path = pg_temp, scratch, pg_catalog; SET array_nulls = off; SET extra_float_digits = -14;
        SET standard_conforming_strings = off; SET happi.answer_timeout = 'nonsense'""")
    roles.run(ADD_E6)
    become(roles, "alice")
    roles.run("RESET ALL; DISCARD TEMP; SET search_path = public; SELECT happi_refresh('scratch.d')")
    assert roles.value("SELECT max(prob) FROM scratch.v") == 0.6392
    assert roles.rows("SELECT problem FROM happi.views, happi_verify(name)") == []


def test_maintenance_runs_as_the_views_owner_whoever_asks(roles):
    record_who_writes(roles, "v")
    for role, statement in [("writer", ADD_E6), ("postgres", ADD_E6), ("postgres", "SELECT happi_refresh('v', true)")]:
        become(roles, role)
        roles.run(statement)
    assert set(roles.rows("DELETE FROM seen RETURNING who")) == {("alice",)}
    roles.run("GRANT SELECT ON triples TO bob; ALTER TABLE v OWNER TO bob")
    roles.run(ADD_E6)
    assert set(roles.rows("TABLE seen")) == {("bob",)}


def test_an_owner_cannot_borrow_a_superusers_rights(roles):
    view_id = roles.value("SELECT id FROM happi._views")
    record_who_writes(roles, f"happi._view_{view_id}")
    roles.run(f"ALTER FUNCTION happi._view_{view_id}_call SECURITY INVOKER")
    become(roles, "postgres")
    assert roles.error("SELECT happi_refresh('v', true)").startswith("42501")
    assert roles.rows("TABLE seen") == []


@pytest.mark.parametrize(
    "statement",
    [
        "TABLE v",
        "SELECT happi_query('ASK {}')",
        "SELECT happi_prob('ASK { ?s ?p ?o }')",
        "SELECT happi_compile('ASK { :SIN ?p ?o }')",
        "SELECT happi_trace('ASK { ?s ?p ?o }')",
        "SELECT happi_eval('e1')",
        "SELECT happi_trace_view('v')",
        "SELECT happi_impact('v', 1)",
        "SELECT happi_verify('v')",
        "SELECT happi_refresh('v')",
        "SELECT happi_drop_view('v')",
        "SELECT happi_detach('triples')",
        "SELECT happi_create_view('w', 'ASK {}')",
        "TABLE happi._view_ID_answers",
        "SELECT happi._view_ID_call('trace', '[]')",
        "SELECT happi._perform('ID', 'trace', '[]')",
        "SELECT happi._follow('ID', 'immediate', NULL)",
        "SELECT happi._follow('ID', 'deferred', NULL)",
        "SELECT happi._make_trigger_function(v) FROM happi._views v",
        "SELECT happi._drop_view_parts('ID')",
        "SELECT happi._review_views('ALTER TABLE', '{}', NULL, true)",
        "DELETE FROM happi._own_views",
        "SELECT happi._register_view('0123456789ab', 'triples', 'triples', 'immediate')",
        "CREATE TABLE x (CONSTRAINT happi_new_view CHECK (true)); "
        "SELECT happi._register_view('0123456789ab', 'x', 'triples', 'deferred')",
        "SELECT happi._key_view('ID')",
        "DELETE FROM happi._views",
        "CREATE FUNCTION happi._fail(int) RETURNS int RETURN 1",
    ],
)
def test_a_role_without_rights_is_refused(roles, statement):
    view_id = roles.value("SELECT id FROM happi._views")
    become(roles, "bob")
    assert roles.error(statement.replace("ID", view_id)).startswith("42501")


def test_the_catalog_tells_others_no_facts(roles):
    become(roles, "postgres")
    roles.run("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO bob")
    become(roles, "alice")
    roles.run("SELECT happi_create_view('w', 'SELECT ?o { :SIN :A1 ?o }'); ANALYZE")
    become(roles, "bob")
    assert roles.rows("TABLE happi.views") == [] and not roles.run("UPDATE happi._own_views SET format = 9").rowcount
    readable = roles.rows("""SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'v')
                             AND relnamespace = 'happi'::regnamespace AND has_table_privilege(oid, 'SELECT')""")
    seen = [roles.rows(f"SELECT t::text FROM {name} t") for (name,) in [*readable, ("pg_stats",), ("pg_trigger",)]]
    seen += roles.rows("SELECT prosrc FROM pg_proc WHERE pronamespace = 'happi'::regnamespace")
    assert len(readable) == 7 and not any(term in str(seen) for term in ("SIN,", ":SIN", "<A1>", "{A1"))


def test_queries_obey_row_level_security(roles):
    roles.run("""GRANT SELECT, TRIGGER ON triples TO bob; ALTER TABLE triples ENABLE ROW LEVEL SECURITY;
                 CREATE POLICY cheap ON triples TO bob USING (predicate = 'A2')""")
    assert roles.value("SELECT happi_prob('ASK { :SIN ?p ?o }')") == 0.94
    become(roles, "bob")
    assert roles.value("SELECT happi_prob('ASK { :SIN ?p ?o }')") == 0.7
    assert roles.terms(ONE_STOP) == {("SIN", "MUN"): 0.42, ("DEL", "BAR"): 0.48}
    assert "row-level security" in roles.error("SELECT happi_create_view('w', 'ASK {}')")


def test_a_view_is_never_maintained_from_some_of_the_rows(roles):
    restrict = """ALTER TABLE triples ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                  CREATE POLICY few ON triples USING (predicate = 'A1')"""
    assert roles.error(restrict).startswith("2BP01")
    # No event trigger sees a change to a role.
    become(roles, "postgres")
    roles.run(f"ALTER ROLE alice BYPASSRLS; {restrict}; ALTER ROLE alice NOBYPASSRLS; CREATE TABLE unrelated ()")
    become(roles, "alice")
    assert roles.error(ADD_E6).startswith("42501 query would be affected by row-level security")


def test_others_are_not_affected(roles, connect):
    other = connect()
    other.run("""SET SESSION AUTHORIZATION bob; CREATE TABLE t (a int) PARTITION BY LIST (a);
                 CREATE TABLE t1 PARTITION OF t DEFAULT; CREATE TABLE u (a int); ALTER TABLE u ALTER a TYPE text;
                 DROP TABLE t, u; RESET SESSION AUTHORIZATION""")
    assert "plpython" not in other.value("SELECT pg_read_file('/proc/self/maps', 0, 1000000)") and not other.notices


def test_names_and_terms_stay_text(db):
    nasty = "x'\"; DROP TABLE canary; --$$ %s %I $1\\\n"
    name = db.value("SELECT quote_ident(%s)", nasty)
    db.run("CREATE TABLE canary ()")
    db.run("SELECT happi_create_graph(%s)", name)
    db.run(f"ALTER TABLE {name} RENAME predicate TO {name}")
    literal = "'''" + nasty.replace("\\", "\\\\").replace("'", "\\'") + "'''"
    query = f"SELECT ?s {{ ?s {'?p'} {literal} FILTER(CONTAINS(?p, {literal})) }}"
    db.run("SELECT happi_create_view(%s, %s, %s)", name.replace("x", "y", 1), query, name)
    with db.connection.cursor().copy(f"COPY {name} FROM STDIN") as copy:
        copy.write_row((1, nasty, nasty, nasty, 0.5))
    db.run(f"UPDATE {name} SET prob = 0.25")
    assert db.rows(db.value("SELECT happi_compile(%s, %s)", query, name)) == [(nasty, 0.25)]
    assert db.rows("SELECT answer ->> 's' FROM happi.views, happi_trace_view(name)") == [(nasty,)]
    assert db.rows("SELECT problem FROM happi.views, happi_verify(name)") == [] == db.rows("TABLE canary")


def test_other_plpython_code_keeps_its_own_modules(flights, connect):
    other = connect()
    other.run("""DO LANGUAGE plpython3u $$
import sys, types
GD["mine"] = sys.modules["sqlglot"] = types.ModuleType("sqlglot")
GD["before"] = list(sys.path), sys.getrecursionlimit()$$""")
    assert len(other.answers(ONE_STOP)) == 3
    other.run("""DO LANGUAGE plpython3u $$
import gc, sys, sqlglot
assert sqlglot is GD["mine"] and "sqlglot.expressions" not in sys.modules and gc.isenabled()
assert GD["before"] == (sys.path, sys.getrecursionlimit())$$""")


def defer_a_note_of_who_writes(db, table):
    record_who_writes(db, table)
    db.run(f"""DROP TRIGGER note ON {table}; CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON {table}
               INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()""")


@pytest.mark.parametrize("mode", ["immediate", "commit", "deferred", "manual"])
def test_a_deferred_trigger_on_a_view_runs_as_its_owner(roles, mode):
    roles.run("SELECT happi_create_view('w', %s, mode => %s)", ONE_STOP, mode)
    roles.run("SELECT happi_create_sql_view('top', 'TABLE w', mode => 'commit')")
    defer_a_note_of_who_writes(roles, "w")
    roles.run(
        "CREATE CONSTRAINT TRIGGER note2 AFTER UPDATE ON top INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()"
    )
    roles.run("RESET SESSION AUTHORIZATION")
    for statement in (ADD_E6, "ALTER TABLE triples ALTER prob TYPE float8 USING prob / 2"):
        roles.run(statement)
        roles.run("SELECT happi_refresh('w')")
        assert roles.rows("WITH s AS (DELETE FROM seen RETURNING who) SELECT DISTINCT who FROM s") == [("alice",)]
    assert roles.rows("SELECT problem FROM happi.views, happi_verify(name)") == []


@pytest.mark.parametrize(
    "leaving",
    [
        "INSERT INTO scratch.other VALUES (1)",
        "EXECUTE 'DECLARE c CURSOR WITH HOLD FOR SELECT 1'",
        "CREATE TEMP TABLE seen (who text)",
    ],
)
def test_a_refresh_by_another_role_leaves_none_of_the_owners_code_behind(roles, leaving):
    roles.run("SELECT happi_create_view('d', %s, mode => 'deferred')", ONE_STOP)
    roles.run("CREATE TABLE other (n int)")
    defer_a_note_of_who_writes(roles, "other")
    roles.run(f"""CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {leaving}; RETURN NULL; END $$;
                  CREATE TRIGGER leave AFTER UPDATE ON d EXECUTE FUNCTION leave(); {ADD_E6}""")
    roles.run("RESET SESSION AUTHORIZATION")
    error = roles.error("SELECT happi_refresh('d')")
    assert error.startswith("42501") and "SET ROLE alice" in error
    roles.run("SET ROLE alice")
    roles.run("SELECT happi_refresh('d')")
    roles.run("CLOSE ALL")
    assert roles.value("SELECT max(prob) FROM d") == 0.6392


def test_a_refresh_by_another_role_changes_none_of_its_settings(roles):
    roles.run("SELECT happi_create_view('d', %s, mode => 'deferred')", ONE_STOP)
    roles.run(f"""CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql
                      AS 'BEGIN SET search_path = x; RETURN NULL; END';
                  CREATE TRIGGER leave AFTER UPDATE ON d EXECUTE FUNCTION leave(); {ADD_E6}""")
    roles.run("RESET SESSION AUTHORIZATION")
    roles.run("SELECT happi_refresh('d')")
    assert roles.value("SHOW search_path") == "scratch, public" and roles.value("SELECT max(prob) FROM d") == 0.6392
