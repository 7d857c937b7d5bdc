import io
from urllib.parse import urlencode

import pytest
from rdflib import BNode, Graph, Literal, URIRef
from rdflib.plugins.stores.sparqlstore import SPARQLStore
from rdflib.query import Result

from happi_pg.client.explorer.content import answer_listing
from happi_pg.client.explorer.endpoint import protocol
from happi_pg.client.explorer.parameters import Parameters
from happi_pg.client.explorer.pool import Context
from happi_pg.errors import LimitExceeded
from tests.explorer.driving import FORM
from tests.support.database import ONE_STOP, engine_of

XSD = "http://www.w3.org/2001/XMLSchema#"
TERMS = {
    "<http://example.org/a?b&c>": URIRef("http://example.org/a?b&c"),
    '"chat"@fr': Literal("chat", lang="fr"),
    f'"42"^^<{XSD}integer>': Literal(42),
    r'"say \"é\"\r\n\t\\"': Literal('say "é"\r\n\t\\'),
    "_:b1": BNode("b1"),
    "</literal><script>&amp;": Literal("</literal><script>&amp;"),
    "=1+1": Literal("=1+1"),
}


def graph_at(explorer, **options):
    return Graph(SPARQLStore(f"http://127.0.0.1:{explorer.port}/sparql", **options))


@pytest.mark.parametrize(("method", "style"), [("GET", "xml"), ("POST", "json"), ("POST_FORM", "xml")])
def test_a_standard_client(explorer, flights, method, style):
    graph = graph_at(explorer, method=method, returnFormat=style, headers=explorer.authorization)
    rows = [
        (row.city1, row.city3, row.prob.value, row.prob_low.value, row.prob_high.value) for row in graph.query(ONE_STOP)
    ]
    assert rows[0] == (Literal("SIN"), Literal("MUN"), 0.564, 0.564, 0.564)
    assert [row[2] for row in rows] == [0.564, 0.48, 0.36]
    assert [graph.query(f"ASK {{ <{city}> ?p ?o }}").askAnswer for city in ("SIN", "JFK")] == [True, False]


@pytest.mark.parametrize("media_type", ["application/sparql-results+json", "application/sparql-results+xml"])
def test_terms_arrive_as_they_are(explorer, db, media_type):
    db.graph([("s", "p", cell, 0.5) for cell in TERMS], "other")
    reply = explorer.post("/sparql", {"Accept": media_type}, query="SELECT ?o ?unbound { ?s ?p ?o }", graph="other")
    result = Result.parse(io.BytesIO(reply.text.encode()), content_type=media_type)
    assert {(row.o, row.unbound) for row in result} == {(term, None) for term in TERMS.values()}


def test_csv_and_tsv(explorer, db):
    db.graph([("<a:b>", "=1+1", "x\ty", 0.5)])
    accepts = ("text/html, text/csv;q=0.9, */*;q=0.1", "text/tab-separated-values")
    csv, tsv = (
        explorer.post("/sparql", {"Accept": each}, query="SELECT ?s ?p ?o { ?s ?p ?o }").text for each in accepts
    )
    assert csv == "s,p,o,prob,prob_low,prob_high\r\na:b,'=1+1,x\ty,0.5,0.5,0.5\r\n"
    assert tsv.splitlines()[1].split("\t")[:4] == ["<a:b>", '"=1+1"', r'"x\ty"', f'"0.5"^^<{XSD}double>']


def test_the_token_and_the_threshold_as_parameters(explorer, flights):
    given = urlencode({"token": explorer.token, "query": ONE_STOP, "threshold": 0.4})
    for reply in explorer.request("GET", f"/sparql?{given}"), explorer.request("POST", "/sparql", given, FORM):
        assert len(reply.json["results"]["bindings"]) == 2


def test_a_variable_named_prob_is_renamed(explorer, flights):
    found = explorer.post("/sparql", query="SELECT ?prob { :DEL ?p ?prob }").json
    assert found["head"]["vars"] == ["row_prob", "prob", "prob_low", "prob_high"]
    assert found["results"]["bindings"][0]["row_prob"]["value"] == "MUN"


def test_ask_gives_its_probability_in_headers(explorer, flights):
    reply = explorer.post("/sparql", query="PREFIX select: <a:#> # select\nask { :SIN ?p :DEL }")
    assert reply.json["boolean"] is True and reply.headers["Happi-Prob"] == "0.94"


def test_refusals(explorer, db):
    db.graph([("s", "p", "\x01", 0.5)])
    every = "SELECT * { ?s ?p ?o }"
    for reply, status, cause in [
        (explorer.post("/sparql", query="SELECT * {"), 400, "syntax error at line 1"),
        (explorer.post("/sparql", update="CLEAR ALL"), 400, "updates are not supported"),
        (explorer.post("/sparql", query=every, **{"default-graph-uri": "a:b"}), 400, "default-graph-uri"),
        (explorer.post("/sparql", {"Accept": "image/png"}, query=every), 406, "text/csv"),
        (explorer.post("/sparql", {"Accept": "application/xml"}, query=every), 406, "XML cannot hold"),
        (explorer.post("/sparql", {"Content-Type": "text/plain"}, query=every), 415, "text/plain"),
    ]:
        assert (reply.status, reply.headers.get_content_type()) == (status, "text/plain") and cause in reply.text


def test_a_result_is_never_cut_in_silence(flights, monkeypatch):
    def respond(threshold):
        given = Parameters({"query": [ONE_STOP], "threshold": [threshold]}, {"accept": "text/csv"})
        with engine_of(flights) as engine:
            return protocol.respond(Context(engine, []), given)

    monkeypatch.setattr(answer_listing, "MOST_SENT", 2)
    assert len(respond("0.4").body.splitlines()) == 3
    with pytest.raises(LimitExceeded, match="more than 2 answers"):
        respond("0")
