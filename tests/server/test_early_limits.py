"""Each of these inputs is a trillion rows or a terabyte, so only a limit that bites early ends its statement."""

import pytest

ENDLESS = "FROM u a, u b, u c, u d WHERE a.id <> b.id AND b.id <> c.id AND c.id <> d.id AND d.id <> a.id"
TOO_MANY = "54000 an answer's derivations take more than 256 MB"


@pytest.fixture
def table(db):
    db.run("""CREATE TABLE u (id int PRIMARY KEY, prob float8); INSERT INTO u SELECT generate_series(1, 1000), 0.001;
              SELECT happi_track('u'); ANALYZE u""")
    return db


@pytest.fixture
def lowered(table):
    """The same with a hundredth of each limit, in a transaction that is rolled back."""
    table.run("BEGIN; SET LOCAL enable_sort = off; SET LOCAL jit = off")
    for name, limit in (("_add_derivation_bytes", 280 << 20), ("_add_arc_bytes", 840 << 20)):
        definition = table.value("SELECT pg_get_functiondef(%s::regproc)", f"happi.{name}")
        assert str(limit) in definition
        table.run(definition.replace(str(limit), str(limit // 100)))
    return table


@pytest.mark.parametrize(
    "call",
    [
        f"happi_sql('SELECT {ENDLESS}')",
        f"happi_sql_top('SELECT {ENDLESS}', 1)",
        f"happi_sql('SELECT WHERE NOT EXISTS (SELECT {ENDLESS})')",
        f"happi_sql('SELECT FROM u WHERE NOT EXISTS (SELECT {ENDLESS} AND a.id <> u.id)')",
        f"happi_sql('SELECT sum(a.id) {ENDLESS}')",
        f"happi_sql_trace('SELECT {ENDLESS}')",
        f"happi_create_sql_view('v', 'SELECT 1 AS one {ENDLESS}')",
        "happi_sql('SELECT FROM u WHERE NOT EXISTS (SELECT FROM u other WHERE other.id <> u.id)')",
    ],
    ids=["answer", "top", "condition", "subquery", "aggregate", "trace", "view", "large rows"],
)
def test_derivations_are_refused_while_they_are_collected(lowered, call):
    assert lowered.error(f"SELECT {call}").startswith(TOO_MANY)


def test_so_are_those_of_compiled_text(lowered):
    assert lowered.error(lowered.value("SELECT happi_sql_compile(%s)", f"SELECT {ENDLESS}")).startswith(TOO_MANY)


def test_a_network_is_refused_while_it_is_collected(lowered):
    sql = """WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT u.id FROM r JOIN u ON u.id <> n WHERE u.id < 400)
             SELECT n FROM r"""
    assert lowered.error("SELECT happi_sql(%s)", sql).startswith("54000 the network of a path or a recursive query")


def test_rows_that_match_nothing_for_their_null_do_not_count(lowered):
    lowered.run("""CREATE TABLE wide (k int, prob float8); SELECT happi_track('wide');
                   INSERT INTO wide SELECT CASE WHEN n = 1 THEN 1 END, 0.5 FROM generate_series(1, 150000) n""")
    sql = "SELECT FROM u WHERE id = 1 AND NOT EXISTS (SELECT FROM wide WHERE k = id)"
    assert lowered.value("SELECT prob FROM happi_sql(%s)", sql) == 0.0005


@pytest.mark.parametrize("size", [4096, 1 << 20])
def test_the_sample_lets_pass_all_that_the_kernel_can_bound(db, size):
    sql = (
        f"SELECT happi._limit_derivations({size}) FILTER (WHERE happi._is_sampled({size})) FROM generate_series(1, %s)"
    )
    assert db.value(sql, (256 << 20) // size) is None
    assert db.error(sql, (310 << 20) // size).startswith(TOO_MANY)


def test_a_condition_past_the_limit_is_not_copied(db):
    sql = "SELECT length(happi._within_limit(b)) FROM convert_to(repeat(repeat('x', 1024), %s), 'SQL_ASCII') b"
    assert db.value(sql, 1) == 1 << 10
    assert db.error(sql, (80 << 10) + 1).startswith("54000 an answer's derivations take 80 MB")


def test_an_aggregate_stops_at_a_multiple_of_its_limit(db):
    assert (
        db.error("SELECT happi_poly('{}'::int8[]) FROM (SELECT generate_series(1, 10 ^ 12::numeric)) s")[:5] == "54000"
    )


def test_a_view_with_its_owners_rights_is_refused_while_it_is_read(lowered):
    lowered.run(f"CREATE VIEW v AS SELECT a.id {ENDLESS}; SELECT happi_sql('TABLE u')")
    limit = "DO LANGUAGE plpython3u $$import happi_pg.server.owners_privileges as o; o._MOST_BYTES {}= 12$$"
    lowered.run(limit.format(">>"))
    try:
        assert "54000 a view that is read with its owner's rights" in lowered.error("SELECT happi._lent_rows('v')")
    finally:
        lowered.connection.rollback()
        lowered.run(limit.format("<<"))
