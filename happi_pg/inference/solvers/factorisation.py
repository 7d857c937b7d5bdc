"""Exact probabilities from the kernel, within a fixed amount of work.

The kernel (_kernel.pyx) is a DPLL-style weighted model counter: it uses independent decomposition, Shannon expansion
and component caching. It builds no circuit and tracks no bounds, which makes it many times faster than
knowledge_compiler.py. Where it is not built, these functions always return None, and that compiler does the work.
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
    """Returns the probability, or None if the bytes are no derivations or need more than `most_work`.

    Each clause costs one unit of work in each step. With `is_whole`, branches that add next to nothing are pruned. That
    is unsafe for a part of an answer, whose result may be subtracted from 1.
    """
    return kernel.factorise(packed, most_work, is_whole) if IS_COMPILED else None


def bounds(packed: bytes) -> tuple[float, float] | None:
    """Returns proven bounds in about linear time, or None for derivations with conditions."""
    return kernel.bounds(packed) if IS_COMPILED else None


def packed_formula(formula: Formula, probs: Probs, blocks: Mapping[int, int]) -> bytes:
    """Packs a formula for the kernel. Its variables are indexes into `probs`."""
    variables = variables_of(set().union(*formula))
    return packed_form.pack(formula, {variable: probs[variable] for variable in variables}, blocks)


def of_formula(formula: Formula, probs: Probs, blocks: Mapping[int, int], seconds: float) -> float | None:
    """Returns the formula's probability, or None if that needs more work than takes about `seconds`."""
    return factorise(packed_formula(formula, probs, blocks), int(seconds * WORK_PER_SECOND)) if IS_COMPILED else None
