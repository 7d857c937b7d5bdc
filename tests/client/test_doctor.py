import pytest

from tests.support.database import FLIGHTS, GANAK_HAS_A_BUILD, ONE_STOP, happi


@pytest.mark.parametrize(
    ("damage", "remedy"),
    [
        ("DELETE FROM v WHERE city3 = 'BAR'", "SELECT happi_refresh('v', rebuild => true);"),
        ("ALTER TABLE triples DISABLE TRIGGER USER", "SELECT happi_refresh('v');"),
        ("ALTER EVENT TRIGGER happi_on_drop DISABLE", "ALTER EVENT TRIGGER happi_on_drop ENABLE ALWAYS;"),
        ("DROP EXTENSION happi CASCADE", "CREATE EXTENSION happi CASCADE;"),
    ],
)
def test_its_remedy_mends_the_fault(new_database, damage, remedy):
    db = new_database()
    db.graph(FLIGHTS)
    db.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    db.run(damage)
    ill = happi("doctor", "--dsn", db.dsn)
    assert ill.returncode == 1 and "FAULT" in ill.stdout and remedy in ill.stdout
    db.run(remedy)
    assert happi("doctor", "--dsn", db.dsn).returncode == 0


def test_a_bad_setting(db):
    result = happi("doctor", "--dsn", f"{db.dsn} options='-c happi.epsilon=2'")
    assert result.returncode == 1 and "happi.epsilon is '2'" in result.stdout


def test_pending_changes_are_no_fault(flights):
    flights.run("SELECT happi_create_view('d', %s, mode => 'deferred')", ONE_STOP)
    flights.run("DELETE FROM triples")
    result = happi("doctor", "--dsn", flights.dsn)
    assert result.returncode == 0 and "5 pending changes" in result.stdout
    assert ("Ganak" not in result.stdout) == GANAK_HAS_A_BUILD
