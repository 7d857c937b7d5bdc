"""The parts of SPARQL that are refused by name, and what to do instead."""

from __future__ import annotations

from happi_pg.errors import Unsupported

_IN_SQL = "in SQL, over the rows of happi_query."
_HINTS = {
    "update": "Change the graph's table with SQL.",
    "CONSTRUCT": "SELECT the template's variables, and build the triples " + _IN_SQL,
    "DESCRIBE": "Ask for a term's facts with SELECT ?p ?o { <term> ?p ?o }.",
    "FROM": "Leave it out, and name the graph's table in the argument graph, or with --graph.",
    "GRAPH": "A query reads one graph. Name its table in the argument graph, or with --graph.",
    "SERVICE": "Load the other source's facts into the graph with happi load --append.",
    "aggregate": "COUNT, SUM, MIN, MAX and AVG are. Work others out " + _IN_SQL,
    "inner LIMIT": "Put them on the outermost query, or narrow the sub-SELECT with FILTER or VALUES.",
    "DISTINCT": "Leave it out: answers are distinct already.",
    "NOW": 'Write the time as a constant, such as "2030-01-31T12:00:00Z"^^xsd:dateTime.',
    "RAND": "Sample with random() " + _IN_SQL,
    "new term": "Build a name from the answer's terms with IRI(CONCAT(...)).",
    "hash": "Select the term, and hash it " + _IN_SQL,
    "zone": "Read the zone from the end of STR(?time).",
    "cast": "A cast takes one argument.",
    "function": "The only functions named by IRI are casts, such as xsd:integer. Compute others " + _IN_SQL,
}
# Each with the key of its hint.
REFUSED_FUNCTIONS = {
    "NOW": "NOW",
    "RAND": "RAND",
    **dict.fromkeys(("UUID", "STRUUID", "BNODE"), "new term"),
    **dict.fromkeys(("MD5", "SHA1", "SHA256", "SHA384", "SHA512"), "hash"),
    **dict.fromkeys(("TIMEZONE", "TZ"), "zone"),
}


def refusal(feature: str, message: str | None = None) -> Unsupported:
    return Unsupported(message or f"{feature} is not supported", hint=_HINTS[REFUSED_FUNCTIONS.get(feature, feature)])
