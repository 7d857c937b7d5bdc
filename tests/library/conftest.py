import pytest

import happi_pg
from tests.support import oracle

SIGHTINGS = """
    CREATE TABLE sighting (id int PRIMARY KEY, person text, city text, prob float8);
    INSERT INTO sighting VALUES (1, 'Ann', 'Oslo', 0.5), (2, 'Ann', 'Rome', 0.6), (3, 'Bob', 'Oslo', 0.9);
    CREATE TABLE alibi (id int PRIMARY KEY, person text, prob float8);
    INSERT INTO alibi VALUES (1, 'Bob', 0.7)
"""


@pytest.fixture(params=["core", "server", "client"])
def way(request):
    """Without the extension; or with it, and inference in that place."""
    return request.param


@pytest.fixture
def host(way):
    return "client" if way == "core" else "server"


@pytest.fixture
def lib(db, way):
    """The library on `db`'s connection, with two small uncertain tables."""
    library = happi_pg.connect(db.connection, inference="auto" if way == "core" else way)
    db.run(SIGHTINGS)
    library.track("sighting")
    library.track("alibi")
    return library


@pytest.fixture
def tangled(db, lib):
    """A query whose one answer is too hard to be exact."""
    db.graph(oracle.tangled_graph())
    return oracle.TRIANGLE
