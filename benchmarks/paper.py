"""The paper's experiments, on the inference package alone, as the paper times them."""

from __future__ import annotations

import math
import random
import statistics
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from benchmarks import charts, peers, workload
from benchmarks.harness import Connection, check, duration, seconds, table, times
from happi_pg.inference.budget import Budget
from happi_pg.inference.polynomials import flat
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import worlds
from happi_pg.inference.solvers.methods import solve, suits_flat_by_paper

# The paper's buckets: d from, d below, n from, n below.
_BUCKETS = [
    (2, 5, 0, 6),
    (2, 5, 6, 999),
    (5, 9, 0, 13),
    (5, 9, 13, 999),
    (9, 13, 0, 18),
    (9, 13, 18, 999),
    (13, 16, 0, 999),
]
_PER_BUCKET = 60
_PER_QUERY = 150
_MOST_FOR_EXTERNAL = 300


def _by(method: str, provenance: Provenance) -> float:
    return solve(provenance, method, Budget()).prob


def _paper_with_ganak(provenance: Provenance) -> float:
    return _by("flat", provenance) if suits_flat_by_paper(provenance) else peers.count_with_ganak(provenance)


_WAYS: dict[str, Callable[[Provenance], float]] = {
    **{method: partial(_by, method) for method in ("flat", "worlds", "compile", "paper", "auto")},
    "Ganak": peers.count_with_ganak,
    "paper with Ganak": _paper_with_ganak,
}


def _timings(answers: Sequence[Provenance], ways: Sequence[str]) -> dict[str, list[float]]:
    """Seconds for each answer; infinite past the limit of `worlds`."""
    timings = defaultdict(list)
    for answer in answers:
        expected = _by("auto", answer)
        for way in ways:
            if way == "worlds" and len(answer.probs) > worlds.MAX_FACTS:
                timings[way].append(math.inf)
                continue
            check(abs(_WAYS[way](answer) - expected) < 1e-9, f"{way} on {answer}")
            timings[way].append(seconds(partial(_WAYS[way], answer)))
    return timings


def _sample(answers: Sequence[Provenance], count: int) -> list[Provenance]:
    return random.Random(1).sample(answers, min(count, len(answers)))


def _gains(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """The gain that half, and that nine in ten, of the answers reach."""
    gains = sorted((1 - a / b for a, b in zip(ours, theirs, strict=True)), reverse=True)
    return ", ".join(f"{gains[int(len(gains) * part)]:.0%}" for part in (0.5, 0.9))


def _bucket_rows(answers: Sequence[Provenance], medians: dict[str, dict[str, float]]) -> Iterator[list[object]]:
    ways = ["flat", "worlds", "Ganak", "auto"]
    for d_from, d_below, n_from, n_below in _BUCKETS:
        members = [a for a in answers if d_from <= len(a.derivations) < d_below and n_from <= len(a.probs) < n_below]
        if not members:
            continue
        timings = _timings(_sample(members, _PER_BUCKET), ways)
        label = f"d {d_from} to {d_below - 1}" + (f", n ≥ {n_from}" if n_from else f", n < {n_below}" * (n_below < 999))
        medians[label] = {way: statistics.median(timings[way]) for way in ways}
        cells = [duration(t) if t < math.inf else "past its limit" for t in medians[label].values()]
        yield [label, f"{len(members):,}", *cells, *(_gains(timings["flat"], timings[way]) for way in ways[1:3])]


def _insertion_gain(answers: Sequence[Provenance]) -> str:
    """One fact's derivations arrive last: ⊕ them onto the polynomial, or build it all again."""
    rng = random.Random(1)
    incremental = recomputed = 0.0
    for answer in filter(suits_flat_by_paper, answers):
        fact, bits = rng.choice(list(answer.probs)), flat.bits_of(answer.probs)
        old = [derivation for derivation in answer.derivations if fact not in derivation]
        new = [derivation for derivation in answer.derivations if fact in derivation]

        def build(terms: flat.Terms, derivations: list[tuple[int, ...]], answer: Provenance = answer) -> float:
            terms = flat.add_derivations(terms, derivations, flat.bits_of(answer.probs), Budget())
            return flat.evaluate(terms, list(answer.probs.values()), Budget())

        stored = flat.add_derivations({}, old, bits, Budget())
        check(abs(build(stored, new) - _by("auto", answer)) < 1e-9, "incremental insertion")
        incremental += min(seconds(partial(build, stored, new)) for _ in range(3))
        recomputed += min(seconds(partial(build, {}, old + new)) for _ in range(3))
    return f"{1 - incremental / recomputed:.0%}" if recomputed else ""


def _adaptive_row(name: str, answers: Sequence[Provenance]) -> list[object]:
    sample = _sample([a for a in answers if len(a.derivations) <= _MOST_FOR_EXTERNAL], _PER_QUERY)
    totals = {
        way: sum(t) for way, t in _timings(sample, ["auto", "paper", "compile", "paper with Ganak", "Ganak"]).items()
    }
    in_domain = sum(map(suits_flat_by_paper, sample)) / len(sample)
    ratios = [times(total / totals["auto"]) for way, total in totals.items() if way != "auto"]
    return [name, f"{in_domain:.0%}", duration(totals["auto"] / len(sample)), *ratios, _insertion_gain(sample)]


def run(connection: Connection, options: Namespace) -> None:
    queries = [query for query in workload.shared_queries("core") if query.name != "nell-two-hop"]
    answers = {
        query.name: [a for a in workload.provenances(connection, query) if len(a.derivations) > 1]
        for query in [*queries, *workload.generated_queries(options.facts // 100)[4:]]
    }
    medians: dict[str, dict[str, float]] = {}
    table(
        "Median time for an answer, and the gains of `flat` at the 50th and 90th percentiles",
        ["Bucket", "Answers", "`flat`", "`worlds`", "Ganak", "`auto`", "Gain on `worlds`", "Gain on Ganak"],
        _bucket_rows([answer for some in answers.values() for answer in some], medians),
    )
    table(
        "The adaptive rule: time over that of `auto`",
        ["Query", "Flat by the rule", "`auto`", "`paper`", "`compile`", "Rule with Ganak", "Ganak", "Gain of ⊕"],
        (_adaptive_row(name, some) for name, some in answers.items()),
    )
    if options.charts:
        charts.by_bucket(medians, options.charts / "buckets.svg")
