"""Probabilities by their definition. Shares no code with the product."""

import itertools
import math
import random
import struct
from collections import defaultdict
from fractions import Fraction
from functools import cache, lru_cache

import pyoxigraph
import pytest


def possible_worlds(probs, blocks=None, groups=None):
    """Each (set of keys, weight) with a weight above 0, for probs = {key: probability}.

    Keys with one label in `groups` hold together, and of those with one label in `blocks` at most one group does.
    """
    units = defaultdict(lambda: defaultdict(set))
    for key in probs:
        fact = ("group", groups[key]) if (groups or {}).get(key) is not None else ("row", key)
        units[("block", blocks[key]) if (blocks or {}).get(key) is not None else fact][fact].add(key)
    choices = []
    for unit in units.values():
        # As decimals, so that 0.3 and 0.7 leave nothing.
        options = [(keys, Fraction(repr(float(probs[min(keys)])))) for keys in unit.values()]
        options.append((set(), 1 - sum(weight for _, weight in options)))
        assert options[-1][1] >= 0
        choices.append([(keys, weight) for keys, weight in options if weight])
    for chosen in itertools.product(*choices):
        yield set().union(*(keys for keys, _ in chosen)), math.prod(weight for _, weight in chosen)


def label(table, row, columns):
    """What the rows that agree in some columns share. None for a row that stands alone."""
    values = [row[column] for column in columns or ()]
    return (table, *values) if values and None not in values else None


def holds(derivations, world):
    def is_met(item):
        if isinstance(item, int):
            return item in world
        if not (route := getattr(item, "route", None)):
            return holds(item[1], world) != item[0]
        arcs, reached = [ends for ends, arc in zip(route.arcs, item[1], strict=True) if holds([arc], world)], set()
        while more := {head for tail, head in arcs if tail == route.start or tail in reached} - reached:
            reached |= more
        return route.end in reached

    return any(all(map(is_met, derivation)) for derivation in derivations)


def probability(derivations, probs, blocks=None, groups=None):
    return float(sum(weight for world, weight in possible_worlds(probs, blocks, groups) if holds(derivations, world)))


def truth(provenance):
    return probability(provenance.derivations, provenance.probs, provenance.blocks, provenance.groups)


def sparql_answers_and_weights(sparql, facts):
    """Runs the query with pyoxigraph in every possible world. Terms are in N-Triples form.

    After its probability, a fact may have the labels of its block and its group.
    """
    document = "".join(f"{s} {p} {o} .\n" for s, p, o, *_ in facts)
    quads = list(pyoxigraph.parse(document, pyoxigraph.RdfFormat.N_TRIPLES))
    for world, weight in possible_worlds(
        *(dict(enumerate(each)) for each in list(zip(*facts, strict=True))[3:] or [()])
    ):
        store = pyoxigraph.Store()
        store.extend(quads[n] for n in world)
        yield from ((answer, weight) for answer in solutions(store.query(sparql)))


def sparql_answers(sparql, facts):
    return dict(_sparql_answers(sparql, tuple(map(tuple, facts))))


# Both hosts' runs of a test ask the same, and so do the views of one query.
@lru_cache(maxsize=4096)
def _sparql_answers(sparql, facts):
    totals = defaultdict(Fraction)
    for answer, weight in sparql_answers_and_weights(sparql, facts):
        totals[answer] += weight
    return {answer: float(total) for answer, total in totals.items()}


def solutions(result):
    if isinstance(result, pyoxigraph.QueryBoolean):
        return {()} if result else set()
    names = [variable.value for variable in result.variables]
    return {tuple(sorted((name, str(row[name])) for name in names if row[name] is not None)) for row in result}


def assert_same(found, expected, relative=True):
    """Exactness as the interface defines it."""
    if relative:
        assert found.keys() == expected.keys()
    else:
        assert found.keys() <= expected.keys()
    for key, prob in expected.items():
        assert abs(found.get(key, 0.0) - prob) <= 1e-9 * (prob if relative else 1), key


def assert_expectations(found, weighted, kinds, context):
    """For rows (answer, prob), against pairs of a world's answer and its weight. `kinds` names the aggregates."""

    def group_of(answer):
        return repr(sorted((name, value) for name, value in answer.items() if name not in kinds))

    groups = defaultdict(list)
    for answer, weight in weighted:
        groups[group_of(answer)].append((answer, float(weight)))
    assert sorted(group_of(answer) for answer, _ in found) == sorted(groups), context
    for answer, prob in found:
        worlds = groups[group_of(answer)]
        assert prob == pytest.approx(sum(weight for _, weight in worlds), abs=1e-9), context
        for name, kind in kinds.items():
            defined = [(each[name], weight) for each, weight in worlds if each.get(name) is not None]
            total, share = sum(value * weight for value, weight in defined), sum(weight for _, weight in defined)
            wanted = total if kind in ("count", "sum") else total / share if defined else None
            assert answer.get(name) == pytest.approx(wanted, abs=1e-9), (context, name)


@cache
def all_connected(nodes, prob):
    apart = (
        math.comb(nodes - 1, k - 1) * all_connected(k, prob) * (1 - prob) ** (k * (nodes - k)) for k in range(1, nodes)
    )
    return 1 - sum(apart)


def across_a_clique(nodes, prob):
    sizes = range(2, nodes + 1)
    return sum(math.comb(nodes - 2, k - 2) * all_connected(k, prob) * (1 - prob) ** (k * (nodes - k)) for k in sizes)


def tangled(facts, derivations, prob=0.1, seed=1):
    """Random derivations of three facts, which nothing factorises."""
    rng = random.Random(seed)
    chosen = [tuple(rng.sample(range(1, facts + 1), 3)) for _ in range(derivations)]
    return chosen, {fact: prob * rng.uniform(0.5, 1.5) for fact in sorted(set().union(*chosen))}


def tangled_graph(nodes=45):
    """A graph on which TRIANGLE is too hard to be exact."""
    rng = random.Random(1)
    pairs = itertools.permutations(range(nodes), 2)
    return [(f"n{a}", "r", f"n{b}", 0.04) for a, b in pairs if rng.random() < 0.6]


TRIANGLE = "ASK { ?a <r> ?b . ?b <r> ?c . ?c <r> ?a }"


def pack(derivations, probs, blocks=(), groups=()):
    """The packed form, from its description in happi_pg/packing.py."""

    def cells(item):
        if isinstance(item, int):
            labels = [
                struct.pack(">qd", each[item], kind) for each, kind in ((blocks, -6), (groups, -7)) if item in each
            ]
            return b"".join(labels) + struct.pack(">qd", item, probs[item])
        return mark(-2 if item[0] else -3) + pack(item[1], probs, blocks, groups) + mark(-4)

    def mark(kind):
        return struct.pack(">qd", 0, kind)

    return b"".join(b"".join(map(cells, derivation)) + mark(-1) for derivation in derivations)
