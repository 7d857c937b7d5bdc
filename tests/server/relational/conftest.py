import pytest

from tests.support import schemas, sql_worlds


@pytest.fixture
def worlds(db, request):
    sql_worlds.create(db, has_keys=getattr(request, "param", True))
    # For compiled text.
    db.run("SET jit = off")
    yield db
    db.connection.rollback()
    schemas.empty(db, "worlds")
