import re
from pathlib import Path
from urllib.parse import urlencode

import pytest
from psycopg.conninfo import make_conninfo

from happi_pg.client.explorer import web_server
from happi_pg.client.target import Target
from happi_pg.errors import WrongState
from tests.explorer.driving import FORM, Page, running_explorer, sleepers
from tests.support import oracle
from tests.support.database import wait_until

SLEEP = urlencode({"query": "SELECT pg_sleep(100)::text AS slept"})


def test_it_listens_on_loopback_only(explorer):
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{32}", explorer.address)
    sockets = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()]
    listening = [
        local for _, local, _, state, *_ in sockets if state == "0A" and local.endswith(f":{explorer.port:04X}")
    ]
    assert listening == [f"0100007F:{explorer.port:04X}"]


def test_a_port_in_use_is_named(explorer, db):
    with pytest.raises(WrongState, match=f"cannot listen on port {explorer.port}: Address already in use"):
        web_server.serve(Target(db.dsn, None), explorer.port, opens_browser=False)


def test_every_way_to_the_data_needs_the_token(explorer):
    names = ("catalog", "example", "answers", "view", "csv", "explanation", "what-if")
    for method, path in [("GET", "/"), ("GET", "/sparql"), *(("POST", f"/api/{name}") for name in names)]:
        assert explorer.request(method, path).status == 401
        assert explorer.request(method, f"{path}?token=%C3%A9", headers={"Authorization": "Bearer x"}).status == 401


def test_the_host_is_checked(explorer):
    def status(host):
        return explorer.request("GET", f"/?token={explorer.token}", headers={"Host": f"{host}:{explorer.port}"}).status

    assert list(map(status, ["localhost", "127.0.0.1", "other.test", "127.0.0.1.other.test"])) == [200, 200, 400, 400]


def test_queries_only_read_and_leave_nothing_behind(explorer, db):
    db.run("CREATE SEQUENCE counter")
    assert explorer.post("/api/answers", query="SELECT nextval('counter')").json["sqlstate"] == "25006"
    assert explorer.post("/api/answers", query="SELECT 1; COMMIT; DROP SEQUENCE counter").status == 400
    explorer.api("answers", query="SELECT set_config('statement_timeout', '9h', false), pg_try_advisory_lock(7)")
    settings = "SELECT current_setting('statement_timeout') a, current_setting('transaction_read_only') b"
    assert explorer.api("answers", query=settings)["rows"][0]["terms"] == ["1min", "on"]
    assert db.rows("SELECT is_called, pg_try_advisory_xact_lock(7) FROM counter") == [(False, True)]


def test_a_client_that_leaves_takes_its_query_along(explorer, db):
    client = explorer.send("POST", "/api/answers", SLEEP, FORM | explorer.authorization)
    wait_until(lambda: sleepers(db))
    assert explorer.api("catalog")["database"] == "explored"
    client.close()
    wait_until(lambda: not sleepers(db))


@pytest.mark.parametrize(
    ("path", "parameters", "cause"),
    [
        ("answers", {}, "the parameter query is missing"),
        ("answers", {"query": ["a", "b"]}, "more than once"),
        ("answers", {"query": "SELECT '\0'"}, "NUL character"),
        ("answers", {"query": b"\xff"}, "not valid UTF-8"),
        ("answers", {"query": "ASK {}", "graph": "nowhere"}, '"nowhere" does not exist'),
        ("csv", {"query": "SELECT 1", "threshold": "nan"}, "the threshold is 'nan'"),
        ("view", {"view": "pg_class"}, "no live view 'pg_class'"),
        ("explanation", {"query": "SELECT 1 AS a", "answer": '{"a": 2}'}, "no longer has this answer"),
        ("what-if", {"trace": "gone"}, "no longer kept"),
    ],
)
def test_bad_input_names_its_cause(explorer, path, parameters, cause):
    reply = explorer.post(f"/api/{path}", **parameters)
    assert reply.status == 400 and cause in reply.json["message"]


def test_own_limits_give_bounds_and_an_interrupt_ends_a_query(db, page):
    db.graph(oracle.tangled_graph(16))
    options = "-c statement_timeout=2min -c happi.answer_timeout=1ms -c happi.shortcuts_off=ganak"
    with running_explorer(make_conninfo(db.dsn, options=options)) as impatient:
        (row,) = impatient.api("answers", query="SELECT current_setting('statement_timeout')")["rows"]
        assert row["terms"] == ["2min"]

        page = Page(page.browser, impatient)
        page.open(query=oracle.TRIANGLE, graph="triples", answer="{}")
        assert re.fullmatch(r"0\.\d+ \N{EN DASH} 0\.\d+", page.text("#rows .figure"))
        assert page.find("#rows .range").size["width"] > 0 and "not exact" in page.text("#notices")
        assert "\N{EN DASH}" in page.text("#why-probability")
        assert "happi.answer_timeout" in page.text("#reasons section .message")
        assert len(page.texts(".derivation")) == 5 and page.texts(".picture svg")

        client = impatient.send("POST", "/api/answers", SLEEP, FORM | impatient.authorization)
        wait_until(lambda: sleepers(db))
        assert impatient.interrupt() == (0, "") and not sleepers(db)
        client.close()
        page.find("#run").click()
        assert "The explorer has stopped" in page.text("#offline")


def test_the_server_gets_nothing_of_the_explorer(db):
    folder = Path(db.value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'"))
    installed = {path.name for depth in ("*", "*/*") for path in folder.glob(f"happi/*/{depth}")}
    assert {"sqlglot", "server"} <= installed
    assert installed.isdisjoint({"starlette", "uvicorn", "anyio", "h11", "selenium", "client"})
