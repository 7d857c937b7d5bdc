"""Logical replication between two clusters. The subscriber keeps its own views."""

import subprocess

import pytest

from tests.support.database import FLIGHTS, ONE_STOP, Database, running_cluster, wait_until
from tests.support.views import WRITES, create_partitioned, problems, stale


@pytest.fixture(scope="module")
def publishing_cluster(no_outside_server):
    with running_cluster() as cluster:
        with Database(cluster.dsn) as db:
            db.run("ALTER SYSTEM SET wal_level = logical")
            db.run("ALTER SYSTEM SET fsync = off")
        cluster.stop()
        cluster.start()
        yield cluster


@pytest.mark.parametrize(
    ("published", "options"),
    [
        ("ALL TABLES", "binary = false"),
        ("TABLE triples, parts, beat WITH (publish_via_partition_root)", "binary = true"),
    ],
)
def test_a_subscriber_keeps_its_views_right(publishing_cluster, new_database, published, options):
    subscriber, tools = new_database(extension=False), publishing_cluster.system.bindir
    name = subscriber.connection.info.dbname
    with Database(publishing_cluster.dsn) as db:
        db.run(f"CREATE DATABASE {name}")
    with Database(publishing_cluster.direct_dsn(name)) as publisher:
        publisher.run("CREATE EXTENSION happi CASCADE; CREATE TABLE beat (n serial PRIMARY KEY)")
        publisher.graph(FLIGHTS)
        create_partitioned(publisher)
        publisher.run("SELECT happi_create_view('v', %s)", ONE_STOP)
        publisher.run("SELECT happi_create_view('d', %s, mode => 'deferred')", ONE_STOP)
        publisher.run(f"UPDATE triples SET prob = 0.1 WHERE id = 5; CREATE PUBLICATION everything FOR {published}")
        dump = subprocess.check_output([tools / "pg_dump", "--schema-only", "--no-publications", "-d", publisher.dsn])
        subprocess.run([tools / "psql", "-Xq", "-vON_ERROR_STOP=1", "-d", subscriber.dsn], input=dump, check=True)
        subscriber.run("SELECT happi_refresh('pv')")

        def assert_follows():
            beat = publisher.value("INSERT INTO beat DEFAULT VALUES RETURNING n")
            wait_until(lambda: subscriber.value("SELECT max(n) FROM beat") == beat)
            for view in ("v", "pv"):
                assert sorted(subscriber.rows(f"TABLE {view}")) == sorted(publisher.rows(f"TABLE {view}"))
            subscriber.run("SELECT happi_refresh('d')")
            assert stale(subscriber) == [] == problems(subscriber)

        connection = publisher.dsn.replace("'", "''")
        subscriber.run(f"CREATE SUBSCRIPTION s CONNECTION '{connection}' PUBLICATION everything WITH ({options})")
        try:
            wait_until(lambda: subscriber.value("SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel"))
            assert_follows()
            for write in [
                WRITES.format("triples"),
                "SELECT happi_refresh('d'), happi_refresh('v', rebuild => true)",
                "INSERT INTO parts VALUES (2, 'c', 'p', 'b', 0.25); UPDATE first SET id = 3 WHERE id = 1",
                "TRUNCATE parts; UPDATE triples SET subject = 'BOM' WHERE id = 1",
            ]:
                publisher.run(write)
                assert_follows()
            assert subscriber.value("SELECT count(*) FROM v") == 3
            assert (
                subscriber.value("SELECT sum(apply_error_count + sync_error_count) FROM pg_stat_subscription_stats")
                == 0
            )
        finally:
            subscriber.run("DROP SUBSCRIPTION s")
    subscriber.run("UPDATE triples SET prob = 0.9; SELECT happi_refresh('d')")
    assert problems(subscriber) == []
