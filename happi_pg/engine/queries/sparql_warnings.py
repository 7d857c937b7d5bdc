"""Warnings of what is valid SPARQL, but can match nothing and so is likely a slip."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from itertools import islice
from urllib.parse import quote

from happi_pg.engine.catalog import graph_statistics
from happi_pg.engine.catalog.graphs import Graph
from happi_pg.engine.host import Host
from happi_pg.sparql.algebra import Query, visible_variables
from happi_pg.sparql.terms import Bare, Constant, Iri, Variable, has_scheme, spellings

_MOST_LISTED = 5
_MOST_REMEMBERED = 10_000
_LIKE_A_PROBABILITY = re.compile(r"prob(ability|_low|_high)?|conf(idence)?|score|weight|likelihood", re.IGNORECASE)
_NOT_IN_AN_IRI = re.compile(r'[\x00-\x20<>"{}|^`\\%]')


class _KnownPredicates(set[tuple[int, Constant]]):
    """Pairs of a graph and a predicate that it has once held. Asking for one again is no slip, and costs nothing."""


def warn(host: Host, graph: Graph, query: Query) -> None:
    if graph.table.live_view:
        host.warning(
            f'the graph "{graph.schema.table}" is a live view, and SPARQL takes its rows for independent facts',
            "Query it with happi_sql, where it stands for its query.",
        )
    for variable in query.unbound:
        host.warning(f"nothing binds ?{variable.name} where the query uses it", _for_unbound(variable, query))
    unheld = [name for name in query.undeclared if not _is_held(host, graph, name)]
    missing = (predicate for predicate in query.predicates if predicate in unheld or _lacks(host, graph, predicate))
    hints = {predicate: _for_missing(host, graph, predicate) for predicate in islice(missing, _MOST_LISTED)}
    for name in unheld:
        host.warning(
            f'no row of "{graph.schema.table}" holds the bare value {name.value}',
            f"If it is meant as an IRI, the query lacks PREFIX {name.prefix}: <...>. {hints.pop(name, '')}".rstrip(),
        )
    for predicate, hint in hints.items():
        host.warning(f'no row of "{graph.schema.table}" has the predicate {spellings(predicate)[0]}', hint)


def _for_unbound(variable: Variable, query: Query) -> str:
    if _LIKE_A_PROBABILITY.fullmatch(variable.name):
        return (
            "An answer's probability is no variable. To keep the likely answers, pass threshold or --threshold. "
            "For the likeliest, use happi_top or --top."
        )
    names = {other.name.casefold(): other for other in visible_variables(query.pattern) if other not in query.unbound}
    if nearest := difflib.get_close_matches(variable.name.casefold(), names, 1):
        return f"Did you mean ?{names[nearest[0]].name}?"
    return "It has no value there. A FILTER sees only its own group, and a BIND only what comes before it."


def _is_held(host: Host, graph: Graph, name: Bare) -> bool:
    # Citus needs a column in every subquery.
    tests = (f"EXISTS (SELECT 1 FROM {graph.name} WHERE {column}::text = $1)" for column in graph.terms)
    return bool(graph.run(host, f"SELECT true WHERE {' OR '.join(tests)}", ("text", name.value)))


def _lacks(host: Host, graph: Graph, predicate: Constant) -> bool:
    known = host.state(_KnownPredicates)
    if (graph.oid, predicate) in known:
        return False
    if not graph_statistics.has_predicate(host, graph, spellings(predicate)):
        return True
    if len(known) >= _MOST_REMEMBERED:
        known.clear()
    known.add((graph.oid, predicate))
    return False


def _for_missing(host: Host, graph: Graph, predicate: Constant) -> str:
    cells = spellings(predicate)
    cell = cells[0] if isinstance(predicate, Iri) and has_scheme(predicate.value) else cells[-1]
    held = [each for each in graph_statistics.some_predicates(host, graph, cell) if each.isprintable()]
    if nearest := _nearest(cell, held):
        return f"Did you mean {_in_a_query(nearest)}?"
    if not held:
        return "To see its predicates, if it has any, ask SELECT ?p { ?s ?p ?o }."
    return f"Its predicates include {', '.join(map(_in_a_query, held[:_MOST_LISTED]))}."


def _local_name(cell: str) -> str:
    return re.split("[/#:]", cell.strip("<>/"))[-1][:100].casefold()


def _nearest(cell: str, held: Sequence[str]) -> str | None:
    """By local names, since a shared namespace makes any two IRIs look alike."""
    names = difflib.get_close_matches(_local_name(cell), set(map(_local_name, held)), 1)
    namesakes = [each for each in held if _local_name(each) in names]
    return next(iter(difflib.get_close_matches(cell[:500], namesakes, 1, cutoff=0)), None)


def _in_a_query(cell: str) -> str:
    if cell.startswith("<") and cell.endswith(">"):
        return cell
    return f"<{cell if has_scheme(cell) else _NOT_IN_AN_IRI.sub(lambda match: quote(match[0]), cell)}>"
