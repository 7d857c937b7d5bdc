import shutil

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
        remote.run("UPDATE far SET prob = 60 WHERE id = 3")
        assert db.error("SELECT happi_query(%s)", ONE_STOP).startswith("23514")
