"""The innermost loop: an exact probability by splitting and branching, within a fixed amount of work.

It builds no circuit and knows no bounds, which makes it many times quicker than the compiler. It is
written in _kernel.pyx. Where that is not built, it always gives up, and the compiler stands in.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from happi_pg.inference.provenance import packed as packed_form
from happi_pg.inference.solvers.formula import Formula, variables_of

try:
    from happi_pg.inference.solvers import _kernel

    kernel = _kernel
    IS_COMPILED = True
except ImportError:
    IS_COMPILED = False

WORK_PER_SECOND = 15_000_000

Probs = Sequence[float] | Mapping[int, float]


def factorise(packed: bytes, most_work: int, *, is_whole: bool = False) -> float | None:
    """None if the bytes are no derivations, or take more work: a unit for each clause in each step.

    Only a whole answer may leave out what adds next to nothing, since a part's result may be subtracted from 1.
    """
    return kernel.factorise(packed, most_work, is_whole) if IS_COMPILED else None


def bounds(packed: bytes) -> tuple[float, float] | None:
    """Proven, and in about linear time. None for derivations with conditions."""
    return kernel.bounds(packed) if IS_COMPILED else None


def packed_formula(formula: Formula, probs: Probs, blocks: Mapping[int, int]) -> bytes:
    """Its variables index `probs`."""
    variables = variables_of(set().union(*formula))
    return packed_form.pack(formula, {variable: probs[variable] for variable in variables}, blocks)


def of_formula(formula: Formula, probs: Probs, blocks: Mapping[int, int], seconds: float) -> float | None:
    """The time is only a guide."""
    return factorise(packed_formula(formula, probs, blocks), int(seconds * WORK_PER_SECOND)) if IS_COMPILED else None
