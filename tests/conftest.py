import compileall
import gc
import os
import secrets

import pytest
from hypothesis import HealthCheck, settings

from happi_pg.client.cluster.private import Cluster
from tests.support import hosts, long_tests, schemas
from tests.support.database import FLIGHTS, ROOT, Database, running_cluster, scratch_folder

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    # Hundreds of tests start the command, which would compile itself each time under PYTHONDONTWRITEBYTECODE.
    compileall.compile_dir(ROOT / "happi_pg", quiet=2)
    # Compiling a query makes many objects and few cycles, so the usual threshold has the collector run for nothing.
    gc.set_threshold(50_000)


def pytest_collection_finish():
    # The modules and the tests live to the end, so the collector need not look at them again.
    gc.freeze()


def pytest_make_parametrize_id(val):
    # An archive's bytes hold the time, and every worker must give a test the same name.
    return "bytes" if isinstance(val, bytes) else None


@pytest.fixture(scope="session", autouse=True)
def no_outside_server():
    """No test may reach a server, or a default cluster, that the tests did not make."""
    with pytest.MonkeyPatch.context() as patch, scratch_folder() as folder:
        for name in [name for name in os.environ if name.startswith("PG") and name != "PG_CONFIG"]:
            patch.delenv(name)
        patch.setenv("HAPPI_DATA_DIR", str(folder))
        yield
        Cluster(folder).stop("immediate")


@pytest.fixture(scope="session")
def cluster(no_outside_server):
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def own_cluster(no_outside_server):
    """For tests that damage a cluster, or need a second one."""
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def shared_connection(cluster):
    """A new connection must import the compiler, so most tests share one."""
    with Database(cluster.dsn) as db:
        db.run("CREATE SCHEMA scratch")
        yield db


@pytest.fixture(scope="session")
def shared_core_connection(cluster, shared_connection):
    shared_connection.run("CREATE DATABASE without_extension")
    with Database(cluster.direct_dsn("without_extension")) as superuser:
        dsn = hosts.as_ordinary_role(superuser)
    with hosts.CoreDatabase(dsn) as db:
        db.run("CREATE SCHEMA scratch")
        yield db


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if long_tests.is_long(item.nodeid):
            item.add_marker("long")


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_hosts"):
        metafunc.parametrize("host", ["server", "client"])


@pytest.fixture
def host(request):
    """Where `db` has the engine run. A test that is marked `both_hosts` runs once on each."""
    return "client" if request.node.get_closest_marker("client_host") else "server"


@pytest.fixture
def db(request, host):
    """A connection whose search path starts with an empty schema."""
    db = request.getfixturevalue("shared_connection" if host == "server" else "shared_core_connection")
    db.reconnect_if_bloated()
    db.run("SET search_path = scratch, public; SET statement_timeout = '2min'")
    db.notices.clear()
    yield db
    db.connection.rollback()
    db.connection.isolation_level = None
    db.run("RESET ROLE; RESET ALL")
    schemas.empty(db, "scratch")
    if not db.has_extension:
        db.run("SELECT happi._sweep_orphans()")


@pytest.fixture
def flights(db):
    db.graph(FLIGHTS)
    return db


@pytest.fixture
def new_database(cluster, shared_connection):
    """Makes whole databases, for tests that dump, drop or upgrade the extension."""
    made = []

    def make(extension=True):
        name = f"db_{secrets.token_hex(4)}"
        shared_connection.run(f"CREATE DATABASE {name}")
        db = Database(cluster.direct_dsn(name))
        made.append((name, db))
        if extension:
            db.run("CREATE EXTENSION happi CASCADE")
        return db

    yield make
    for name, db in made:
        db.connection.close()
        shared_connection.run(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def connect(db):
    """Opens further connections to the same schema."""
    opened = []

    def open_connection():
        other = Database(db.dsn)
        other.run("SET search_path = scratch, public")
        opened.append(other)
        return other

    yield open_connection
    for other in opened:
        other.connection.close()
