import random
import subprocess

import pytest

from tests.support.database import FLIGHTS, ONE_STOP, Database, happi
from tests.support.views import WRITES, assert_follows_writes, counters, create_partitioned, leftovers, problems, stale

HUBS = "SELECT city, size FROM hubs JOIN triples ON object = city GROUP BY city"


class Copying:
    def __init__(self, cluster, source, target, dump):
        self.tools, self.source, self.target, self.dump = cluster.system.bindir, source, target, dump

    def tool(self, name, *arguments):
        done = subprocess.run([self.tools / name, *arguments], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    def save(self, *options):
        self.tool("pg_dump", "-f", self.dump, "-d", self.source.dsn, *options)

    def plainly(self, *options):
        self.save(*options)
        self.tool("psql", "-Xq", "-vON_ERROR_STOP=1", "-f", self.dump, "-d", self.target.dsn)

    def restore(self, *options):
        self.tool("pg_restore", "-e", *options, self.dump, "-d", self.target.dsn)


@pytest.fixture(scope="module")
def source(cluster, shared_connection):
    shared_connection.run("CREATE DATABASE dumped")
    with Database(cluster.direct_dsn("dumped")) as source:
        fill(source)
        yield source
    shared_connection.run("DROP DATABASE dumped WITH (FORCE)")


@pytest.fixture
def copying(source, new_database, cluster, tmp_path):
    return Copying(cluster, source, new_database(extension=False), tmp_path / "dump")


def fill(source):
    source.run("CREATE EXTENSION happi CASCADE")
    source.graph(FLIGHTS)
    create_partitioned(source)
    # `a` sorts before its graph in a dump, and `v` after it.
    for name, mode in [("a", "immediate"), ("v", "immediate"), ("d", "deferred")]:
        source.run("SELECT happi_create_view(%s, %s, mode => %s)", name, ONE_STOP, mode)
    source.run("UPDATE triples SET prob = 0.1 WHERE id = 5")
    # Its GROUP BY needs the primary key, so a dump makes its rule last.
    source.run("CREATE TABLE hubs (city text PRIMARY KEY, size int); INSERT INTO hubs VALUES ('DEL', 2), ('MUN', 1)")
    source.run("SELECT happi_create_sql_view('s', %s)", HUBS)


def assert_lives_on(target):
    assert stale(target) == []
    assert_follows_writes(target)
    target.run("SELECT happi_refresh('d'); UPDATE first SET prob = 0.25")
    assert target.rows("TABLE d EXCEPT TABLE v") == [] and target.value("SELECT prob FROM pv") == 0.25
    assert problems(target) == []
    target.run("INSERT INTO hubs VALUES ('BAR', 3); DELETE FROM hubs WHERE size < 3")
    assert target.rows("SELECT city, size, prob FROM s") == [("BAR", 3, 0.8)]


@pytest.mark.parametrize("style", ["plain", "custom", "parallel", "clean"])
def test_views_survive_dump_and_restore(copying, style):
    target = copying.target
    if style == "plain":
        copying.plainly()
    else:
        copying.save(*(["-Fd", "-j2"] if style == "parallel" else ["-Fc"]))
        copying.restore(*["-j4"] * (style == "parallel"))
    if style == "clean":
        subprocess.run([copying.tools / "pg_restore", "--clean", "--if-exists", copying.dump, "-d", target.dsn])
    assert target.value("SELECT pending_changes FROM happi.views WHERE name = 'd'") == 1
    assert_lives_on(target)
    assert "rebuilds" not in counters(target, "v") | counters(target, "d") | counters(target, "pv")
    target.run("DROP TABLE triples, parts CASCADE")
    assert leftovers(target) == []


@pytest.mark.parametrize("seed", range(2))
def test_any_order_that_a_parallel_restore_could_take(copying, tmp_path, seed):
    """Each table's triggers follow its own rows, but not another table's."""
    copying.save("-Fc")
    copying.restore("--section=pre-data")
    entries = [line for line in copying.tool("pg_restore", "-l", copying.dump).splitlines() if line[0] != ";"]
    tables = [" ".join(line.split()[5:7]) for line in entries if " TABLE DATA " in line]
    random.Random(seed).shuffle(tables)
    order = [
        line
        for table in ["public parts", *tables]
        for line in entries
        if f" TABLE DATA {table} " in line or f" TRIGGER {table} " in line
    ]
    (tmp_path / "order").write_text("\n".join([*order, *(line for line in entries if line not in order)]))
    copying.restore("--section=data", "--section=post-data", "-L", tmp_path / "order")
    assert_lives_on(copying.target)
    assert "rebuilds" not in counters(copying.target, "v") | counters(copying.target, "pv")


def test_a_restores_workers_do_not_wait_for_each_other(db, connect):
    """One adds the key of a partition while another adds that of its parent."""
    create_partitioned(db)
    other = connect()
    for mine, theirs in [("parts", "first"), ("first", "parts")]:
        other.run(f"BEGIN; LOCK ONLY {theirs}")
        db.run(f"SET lock_timeout = '2s'; ALTER TABLE ONLY {mine} REPLICA IDENTITY FULL")
        other.run("ROLLBACK")
    assert [notice for notice in db.notices if notice.startswith("WARNING")] == []


@pytest.mark.parametrize("jobs", [1, 4])
def test_the_schema_alone_gives_working_empty_views(copying, jobs):
    copying.save("-Fc", "--schema-only")
    copying.restore(f"-j{jobs}")
    target = copying.target
    definitions = "SELECT name, graph, query, mode, threshold, method, settings FROM happi.views ORDER BY 1"
    assert target.rows(definitions) == copying.source.rows(definitions)
    assert target.rows("TABLE v") == [] == problems(target) and happi("doctor", "--dsn", target.dsn).returncode == 0
    target.run("SELECT happi_drop_view('a'); INSERT INTO parts VALUES (1, 'a', 'p', 'b', 0.5)")
    target.insert(FLIGHTS)
    assert_lives_on(target)


@pytest.mark.parametrize(
    ("options", "is_used_first"),
    [
        ([], False),
        (["--inserts"], True),
        (["--disable-triggers"], False),
        (["--disable-triggers"], True),
        (["-N", "happi"], False),
    ],
)
def test_data_on_top_of_the_schema(copying, options, is_used_first):
    copying.plainly("--schema-only")
    if is_used_first:
        copying.target.run("SELECT happi_refresh(name) FROM happi.views")
    copying.plainly("--data-only", *options)
    copying.target.run("SELECT happi_refresh('d')")
    assert problems(copying.target) == [] and copying.target.value("SELECT count(*) FROM a") == 3
    assert_lives_on(copying.target)


@pytest.mark.parametrize("left_out", ["triples", "v", "happi._view_*", "happi.*_answers", "happi.*_uses"])
def test_a_dump_without_some_tables_rows(copying, left_out):
    copying.plainly(f"--exclude-table-data={left_out}")
    target = copying.target
    assert "v" in stale(target) and "SELECT happi_refresh('v');" in happi("doctor", "--dsn", target.dsn).stdout
    target.run("UPDATE triples SET prob = 0.9 WHERE id = 1; INSERT INTO triples VALUES (9, 'BAR', 'A1', 'LAX', 0.5)")
    assert "v" not in stale(target) and target.rows("SELECT * FROM happi_verify('v')") == []
    target.run("SELECT happi_refresh(name) FROM happi.views")
    assert stale(target) == [] == problems(target)


def test_a_dump_without_a_view(copying):
    copying.save("-T", "a")
    subprocess.run([copying.tools / "psql", "-Xq", "-f", copying.dump, "-d", copying.target.dsn], capture_output=True)
    with Database(copying.target.dsn) as target:
        assert_follows_writes(target)
        assert "was not restored" in target.notices[0]
        ill = happi("doctor", "--dsn", target.dsn)
        (remedy,) = [line for line in ill.stdout.splitlines() if "DROP FUNCTION" in line]
        target.run(remedy)
        target.notices.clear()
        target.run(WRITES.format("triples"))
        assert target.notices == [] and ill.returncode == 1 and happi("doctor", "--dsn", target.dsn).returncode == 0
        target.run("DROP TABLE triples, parts CASCADE")
        assert leftovers(target) == []


def test_facts_that_change_between_a_restores_sections(copying):
    copying.save("-Fc")
    copying.restore("--section=pre-data", "--section=data")
    copying.target.run("UPDATE triples SET prob = 0.1")
    copying.restore("--section=post-data")
    assert stale(copying.target) == ["a", "s", "v"]
    copying.target.run("DELETE FROM triples WHERE id = 5")
    assert stale(copying.target) == [] and copying.target.value("SELECT min(prob) FROM v") == 0.01


def test_a_restore_without_privileges_keeps_views_private(copying):
    copying.plainly("--no-owner", "--no-acl")
    runnable = """SELECT count(*) FROM pg_proc
                  WHERE proname ~ '^_view_[0-9a-f]{12}' AND has_function_privilege('public', oid, 'EXECUTE')"""
    assert copying.target.value(runnable) == 0


@pytest.mark.parametrize("options", [[], ["-j4"], ["--schema-only"]], ids=str)
def test_stacked_views_survive_in_any_order_of_their_names(new_database, cluster, tmp_path, options):
    copying = Copying(cluster, new_database(), new_database(extension=False), tmp_path / "dump")
    copying.source.graph(FLIGHTS)
    copying.source.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    copying.source.run("SELECT happi_create_sql_view('a', 'SELECT city1 AS a FROM v', mode => 'commit')")
    copying.source.run("SELECT happi_create_sql_view('z', 'SELECT a FROM a JOIN v ON a = city1')")
    copying.save("-Fc")
    copying.restore(*options)
    target = copying.target
    if "--schema-only" in options:
        target.insert(FLIGHTS)
    assert stale(target) == []
    assert_follows_writes(target)
    assert target.rows("SELECT a, prob FROM z ORDER BY a") == [("DEL", 0.544), ("SIN", 0.6256)]
    assert stale(target) == [] == problems(target)
