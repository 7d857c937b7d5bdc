"""A coordinator and two workers on loopback, where Citus is installed."""

import secrets
import socket
from contextlib import ExitStack, contextmanager

from psycopg.conninfo import make_conninfo

from happi_pg.client.cluster import postgres
from happi_pg.client.cluster.private import Cluster
from tests.support.database import Database, running_cluster

IS_INSTALLED = (postgres.find().sharedir / "extension" / "citus.control").exists()
_SETTINGS = """
shared_preload_libraries = 'citus'
citus.enable_statistics_collection = off
citus.shard_count = 4
citus.node_conninfo = 'sslmode=disable'
citus.node_connection_timeout = '5s'
citus.local_hostname = '127.0.0.1'
max_prepared_transactions = 200
fsync = off
"""


class Node:
    """A private cluster that also listens on loopback, behind a password."""

    def __init__(self, cluster: Cluster, password: str) -> None:
        self.cluster, self.password = cluster, password
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        with Database(cluster.dsn) as db:
            db.run(f"ALTER ROLE postgres PASSWORD '{password}'")
        cluster.stop()
        (cluster.data / "pg_hba.conf").write_text("local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n")
        with (cluster.data / "postgresql.conf").open("a") as settings:
            settings.write(_SETTINGS)
        self.dsn = make_conninfo(cluster.direct_dsn(), port=self.port)
        self.start()

    def start(self):
        cluster = self.cluster
        (binary,) = cluster.folder.glob("postgresql-*/**/bin/postgres")
        options = f"-h 127.0.0.1 -p {self.port} -k {cluster.socket_folder}"
        cluster.run_tool(
            cluster.system, "pg_ctl", "start", "-w", "-D", cluster.data, "-l", cluster.log, "-p", binary, "-o", options
        )

    def stop(self):
        if (self.cluster.data / "postmaster.pid").exists():
            self.cluster.run_tool(
                self.cluster.system, "pg_ctl", "stop", "-D", self.cluster.data, "-m", "immediate", "-w"
            )


def set_up(dsn, password):
    with Database(dsn) as db:
        db.run("CREATE EXTENSION citus")
        db.run("INSERT INTO pg_dist_authinfo VALUES (0, 'postgres', %s)", f"password={password}")


def join(coordinator_dsn, nodes):
    with Database(coordinator_dsn) as db:
        db.run("SELECT citus_set_coordinator_host('127.0.0.1', %s)", nodes[0].port)
        for worker in nodes[1:]:
            db.run("SELECT citus_add_node('127.0.0.1', %s)", worker.port)


@contextmanager
def running_nodes():
    """The coordinator first."""
    password, nodes = secrets.token_hex(16), []
    with ExitStack() as stack:
        for _ in range(3):
            nodes.append(Node(stack.enter_context(running_cluster()), password))
            stack.callback(nodes[-1].stop)
            set_up(nodes[-1].dsn, password)
        join(nodes[0].dsn, nodes)
        yield nodes
