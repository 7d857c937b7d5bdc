import shutil

import happi_pg
from happi_pg.client.cluster.private import Cluster
from tests.support.database import FLIGHTS, ONE_STOP, Database, scratch_folder, wait_until

TABLE_1 = {("DEL", "BAR"): 0.48, ("DEL", "JFK"): 0.36, ("SIN", "MUN"): 0.564}


def test_a_streaming_standby(own_cluster):
    with scratch_folder() as folder, Database(own_cluster.dsn) as primary:
        primary.graph(FLIGHTS)
        primary.run("SELECT happi_create_view('v', %s)", ONE_STOP)
        standby = Cluster(folder)
        shutil.copy(own_cluster.folder / "happi-cluster.json", folder)
        standby.make_private_folder(standby.data)
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        standby.run_tool(own_cluster.system, "pg_basebackup", "-d", own_cluster.dsn, "-D", standby.data, *options)
        standby.start()
        try:
            with Database(standby.dsn) as db:
                assert db.value("SELECT pg_is_in_recovery()") and db.terms(ONE_STOP) == TABLE_1
                for inference in ("client", "server"):
                    with happi_pg.connect(standby.dsn, inference=inference) as library:
                        assert {row[:2]: row.prob for row in library.sparql(ONE_STOP)} == TABLE_1
                        counts = library.sql("SELECT count(*) FROM triples WHERE subject = 'SIN' ORDER BY 1")
                        assert [row.prob for row in counts] == [0.06, 0.38, 0.56]
                        assert library.explain(ONE_STOP, ("SIN", "MUN"), graph="triples").prob == 0.564
                primary.insert([("DEL", "A1", "MUN", 0.2)])
                wait_until(lambda: db.value("SELECT count(*) FROM triples") == 6)
                assert db.value("SELECT max(prob) FROM v") == max(db.answers(ONE_STOP).values()) == 0.6392
                assert db.value("SELECT max(happi_prob(provenance)) FROM happi_trace_view('v')") == 0.6392
                assert db.rows("SELECT problem FROM happi.views, happi_verify(name)") == []
        finally:
            standby.stop("immediate")


def test_a_graph_partitioned_over_two_servers(new_database, own_cluster):
    shape = "id bigint, subject text, predicate text, object text, prob float8"
    db = new_database()
    with Database(own_cluster.dsn) as remote:
        remote.run(f"CREATE TABLE far ({shape})")
        db.run(f"""
            CREATE EXTENSION postgres_fdw;
            CREATE SERVER other FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '{own_cluster.socket_folder}', port '5432', dbname 'happi');
            CREATE USER MAPPING FOR CURRENT_USER SERVER other OPTIONS (user 'postgres');
            CREATE TABLE triples ({shape}) PARTITION BY LIST (predicate);
            CREATE TABLE near PARTITION OF triples DEFAULT;
            CREATE FOREIGN TABLE far PARTITION OF triples FOR VALUES IN ('A2') SERVER other;
            SELECT happi_attach('triples')""")
        for number, fact in enumerate(FLIGHTS, 1):
            db.run("INSERT INTO triples VALUES (%s, %s, %s, %s, %s)", number, *fact)
        assert remote.value("SELECT count(*) FROM far") == 3 and db.terms(ONE_STOP) == TABLE_1
        assert db.terms("SELECT ?c { :SIN :A1 ?b . ?b :A2+ ?c }") == {("MUN",): 0.48, ("BAR",): 0.384}
        assert "foreign table" in db.error("SELECT happi_create_view('v', %s)", ONE_STOP)
        assert "'manual'" in db.error("SELECT happi_create_view('v', %s, mode => 'deferred')", ONE_STOP)
        db.run("SELECT happi_create_view('v', %s, mode => 'manual')", ONE_STOP)
        db.run(
            "CREATE FOREIGN TABLE hop (id bigint, subject text, prob float8) SERVER other OPTIONS (table_name 'far')"
        )
        db.run("SELECT happi_track('hop', key => '{id}')")
        db.run("SELECT happi_create_sql_view('w', 'SELECT subject FROM hop', mode => 'manual')")
        remote.run("UPDATE far SET prob = 0.5 WHERE id = 3")
        shown = "SELECT v.prob, w.prob FROM v, w WHERE city1 = 'SIN' AND subject = 'DEL'"
        assert db.rows(shown) == [(0.564, 0.6)] and db.rows("SELECT * FROM happi_verify('v')")
        db.run("SELECT happi_refresh('v'), happi_refresh('w')")
        assert db.rows(shown) == [(0.47, 0.5)] and not db.rows("SELECT * FROM happi_verify('v')")
        remote.run("UPDATE far SET prob = 60 WHERE id = 3")
        assert db.error("SELECT happi_query(%s)", ONE_STOP).startswith("23514")


def test_a_manual_view_leaves_its_tables_alone(flights):
    flights.run("SELECT happi_create_view('v', %s, mode => 'manual')", ONE_STOP)
    assert not flights.rows("SELECT FROM pg_trigger WHERE tgrelid = 'triples'::regclass")
    flights.run(
        "DELETE FROM triples WHERE id = 1; ALTER TABLE triples RENAME prob TO p; ALTER TABLE triples ADD note text"
    )
    assert flights.rows("SELECT mode, pending_changes, stale FROM happi.views") == [("manual", 0, False)]
    assert flights.value("SELECT prob FROM v WHERE city1 = 'SIN'") == 0.564
    flights.run("SELECT happi_refresh('v')")
    assert flights.value("SELECT prob FROM v WHERE city1 = 'SIN'") == 0.42
