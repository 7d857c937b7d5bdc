"""pg_upgrade gives functions and constraints other oids, even between two clusters of one version."""

import os
import subprocess

from happi_pg.client.cluster.private import Cluster
from tests.support.database import FLIGHTS, ONE_STOP, Database, running_cluster, scratch_folder
from tests.support.views import assert_follows_writes, counters, problems, stale


def upgrade(old, new):
    owner = new.data.stat()
    options = {"-b": old.system.bindir, "-B": new.system.bindir, "-d": old.data, "-D": new.data, "-U": "postgres"}
    command = [new.system.bindir / "pg_upgrade", "--no-sync", *(part for pair in options.items() for part in pair)]
    account = {"user": owner.st_uid, "group": owner.st_gid} if os.geteuid() == 0 else {}
    # They must agree, and from PostgreSQL 18 on a new cluster has checksums.
    for cluster in (old, new):
        subprocess.run(
            [cluster.system.bindir / "pg_checksums", "--disable", cluster.data], capture_output=True, **account
        )
    done = subprocess.run(command, cwd=new.socket_folder, capture_output=True, text=True, **account)
    assert done.returncode == 0, done.stdout + done.stderr


def empty_cluster(folder, monkeypatch):
    """HAPPI_UPGRADE_TO may name the pg_config of a later PostgreSQL."""
    if later := os.environ.get("HAPPI_UPGRADE_TO"):
        monkeypatch.setenv("PG_CONFIG", later)
    cluster = Cluster(folder)
    cluster.start()
    with Database(cluster.direct_dsn("postgres")) as db:
        db.run("DROP DATABASE happi")
    cluster.stop()
    return cluster


def test_views_go_on_after_one_rebuild(no_outside_server, monkeypatch):
    with running_cluster() as old, scratch_folder() as folder:
        with Database(old.dsn) as db:
            db.graph(FLIGHTS)
            db.run("SELECT happi_create_view('v', %s)", ONE_STOP)
            for mode in ("commit", "deferred"):
                db.run("SELECT happi_create_sql_view(%s, 'SELECT city1 AS a FROM v', mode => %s)", f"by_{mode}", mode)
        old.stop()
        new = empty_cluster(folder, monkeypatch)
        upgrade(old, new)
        new.start()
        try:
            with Database(new.dsn) as db:
                assert stale(db) == []
                assert_follows_writes(db)
                db.run("SELECT happi_refresh('by_deferred')")
                assert stale(db) == [] == problems(db) and counters(db, "v")["rebuilds"] == 1
                assert db.rows("SELECT a, prob FROM by_commit ORDER BY a") == [("DEL", 0.544), ("SIN", 0.6256)]
                db.run("DROP TABLE triples")
                assert db.rows("TABLE happi.views") == []
        finally:
            new.stop("immediate")
