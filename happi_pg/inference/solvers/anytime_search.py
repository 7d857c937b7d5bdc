"""Anytime approximation: compiles an answer until its probability is exact, is close enough, or time is up.

Each leaf of the partial circuit that is still a formula gets proven bounds, and those are propagated to the root. The
leaves that add most to the root's gap are expanded first. Meanwhile Ganak counts the same formula in a child process.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import takewhile
from time import monotonic

from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.estimate import EXACT_GAP, Estimate, between, exact
from happi_pg.inference.provenance import dependence
from happi_pg.inference.provenance.value import Provenance
from happi_pg.inference.solvers import ganak
from happi_pg.inference.solvers.bounds import bounds, sum_of_weights
from happi_pg.inference.solvers.formula import is_dnf
from happi_pg.inference.solvers.knowledge_compiler import Compiler

# From this many clauses on, bounds are tried first: a huge answer is often all but certain.
_MANY_CLAUSES = 100
# Factorising cannot be interrupted, and is all or nothing.
_SECONDS_FOR_KERNEL = 0.3
_MOST_CLAUSES_FOR_KERNEL = 5_000
# Ganak takes about this long to start.
_SECONDS_BEFORE_GANAK = 0.03
_SECONDS_PER_WAIT = 0.02


def compile_and_count(provenance: Provenance, budget: Budget) -> Estimate:
    search = _Search(Compiler(provenance, budget))
    try:
        with suppress(OutOfTime):
            return search.run()
        return search.best_so_far()
    finally:
        if search.count:
            search.count.close()


def quick_bounds(provenance: Provenance, budget: Budget) -> Estimate:
    compiler = Compiler(dependence.simplified(provenance), budget)
    return between(*bounds(compiler.formula, compiler.circuit.low, compiler.blocks, budget))


class _Search:
    def __init__(self, compiler: Compiler) -> None:
        self.compiler = compiler
        self.circuit = compiler.circuit
        self.budget = compiler.budget
        self.count: ganak.Count | None = None
        self._bounded: set[int] = set()
        self._has_bounds = self._tried_ganak = False

    def run(self) -> Estimate:
        compiler = self.compiler
        if len(compiler.formula) >= _MANY_CLAUSES and self._may_be_settled_by_bounds():
            self._bound_open_nodes()
            if self._is_close_enough():
                return self._estimate()
        compiler.decompose()
        self._try_kernel(_SECONDS_BEFORE_GANAK)
        self._bound_open_nodes()
        self._has_bounds = True
        self._propagate_bounds()
        if compiler.undecomposable and not self._is_close_enough():
            self._start_ganak()
            # With an error allowed, narrowing the bounds is the surer way.
            if not (self.budget.settings.epsilon or self.circuit.low[compiler.root] < self.budget.threshold):
                self._try_kernel(_SECONDS_FOR_KERNEL)
        while True:
            order = self._propagate_bounds()
            if not compiler.undecomposable or self._is_close_enough():
                return self._estimate()
            counted = self._expand_widest_gaps(order)
            if counted is not None:
                return exact(counted)
            if compiler.is_full:
                return self._wait_for_ganak()

    def best_so_far(self) -> Estimate:
        if not self._has_bounds:
            self._bound_open_nodes()
        self._propagate_bounds()
        return self._estimate()

    def _try_kernel(self, seconds: float) -> None:
        undecomposable = sorted(self.compiler.undecomposable.items(), key=lambda item: len(item[1][0]))
        deadline = monotonic() + min(seconds, self.budget.seconds_left / 2) if undecomposable else 0.0
        for node, (formula, _) in undecomposable:
            self.budget.allow_interrupt()
            seconds_left = deadline - monotonic()
            if len(formula) > _MOST_CLAUSES_FOR_KERNEL or not self.compiler.solve_in_kernel(
                node, formula, seconds_left
            ):
                return

    def _may_be_settled_by_bounds(self) -> bool:
        if self.budget.settings.epsilon or self.budget.threshold or not is_dnf(self.compiler.formula):
            return True
        return sum_of_weights(self.compiler.formula, self.circuit.low, self.budget) >= 1

    def _estimate(self) -> Estimate:
        return between(self.circuit.low[self.compiler.root], self.circuit.high[self.compiler.root])

    def _is_close_enough(self) -> bool:
        return self.budget.is_met_by(self.circuit.low[self.compiler.root], self.circuit.high[self.compiler.root])

    def _bound_open_nodes(self) -> None:
        low, high = self.circuit.low, self.circuit.high
        # Nodes join `undecomposable` at its end.
        newest = takewhile(lambda item: item[0] not in self._bounded, reversed(self.compiler.undecomposable.items()))
        for node, formula in [*((node, formula) for node, (formula, _) in newest), *self.compiler.pending.items()]:
            if node not in self._bounded:
                self._bounded.add(node)
                low[node], high[node] = bounds(formula, low, self.compiler.blocks, self.budget)
                self.budget.allow_interrupt()

    def _propagate_bounds(self) -> list[int]:
        order = self.circuit.bottom_up(self.compiler.root, unsettled_only=True)
        self.circuit.tighten(self.budget.paced(order))
        return order

    def _expand_widest_gaps(self, order: list[int]) -> float | None:
        """Applies Shannon expansion to the formulas that add most to the root's gap.

        Returns Ganak's result if that has arrived.
        """
        compiler, low, high = self.compiler, self.circuit.low, self.circuit.high
        middles = [(least + most) / 2 for least, most in zip(low, high, strict=True)]
        derivatives = self.circuit.derivatives(compiler.root, order, middles)
        ranked = sorted(compiler.undecomposable, key=lambda node: -abs(derivatives[node]) * (high[node] - low[node]))
        for node in ranked[: 1 + len(ranked) // 4]:
            self.budget.check()
            compiler.shannon_expand(node)
            compiler.decompose()
            self._bound_open_nodes()
            self._start_ganak()
            counted = self._ganaks_result(0.0)
            if counted is not None:
                return counted
            if compiler.is_full:
                break
        return None

    def _start_ganak(self) -> None:
        if not self._tried_ganak and monotonic() - self.budget.started > _SECONDS_BEFORE_GANAK / 2:
            self._tried_ganak = True
            if "ganak" not in self.budget.settings.shortcuts_off:
                low = self.circuit.low
                self.count = ganak.start(self.compiler.formula, low, self.compiler.blocks, low[self.compiler.root])

    def _ganaks_result(self, wait: float) -> float | None:
        """Returns Ganak's count if it has arrived and lies within the proven bounds."""
        counted = self.count.result(wait) if self.count else None
        low, high = self.circuit.low[self.compiler.root], self.circuit.high[self.compiler.root]
        return counted if counted is not None and low * (1 - EXACT_GAP) <= counted <= high * (1 + EXACT_GAP) else None

    def _wait_for_ganak(self) -> Estimate:
        while self.count and self.count.is_running:
            counted = self._ganaks_result(_SECONDS_PER_WAIT)
            if counted is not None:
                return exact(counted)
            self.budget.check()
        return self.best_so_far()
