"""sql/core/ needs no superuser and no PL/Python."""

from happi_pg.client.cluster import scripts

CALLED = r"""
    SELECT DISTINCT called[1] FROM pg_proc, regexp_matches(prosrc, 'happi\.(_\w+)\(', 'g') called
    WHERE pronamespace = 'happi'::regnamespace
      AND called[1] NOT IN (SELECT proname FROM pg_proc WHERE pronamespace = 'happi'::regnamespace)"""
LABEL = "SELECT happi._hash(int8send(n), -n) FROM generate_series(-2, 2) n"


def test_an_ordinary_role_installs_it(new_database, db):
    core = new_database(extension=False)
    core.run(f"CREATE ROLE ordinary; GRANT CREATE ON DATABASE {core.connection.info.dbname} TO ordinary")
    try:
        core.run("SET ROLE ordinary")
        core.run(scripts.core_script())
        assert core.value("SELECT (happi._arithmetic('+', happi._parse('1'), happi._parse('2'))).value") == 3
        assert core.value("SELECT happi._can_read_rules()") and core.rows("TABLE happi.tables") == []
        assert core.rows(LABEL) == db.rows(LABEL)
        # Only views in the modes immediate and commit call these, and those need the extension.
        assert set(core.rows(CALLED)) == {("_maintain",), ("_apply_at_commit",)}
    finally:
        core.run("RESET ROLE; DROP OWNED BY ordinary CASCADE; DROP ROLE ordinary")
