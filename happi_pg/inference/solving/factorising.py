"""The innermost loop: an exact probability by splitting and branching, within a fixed amount of work.

It builds no circuit and knows no bounds, which makes it many times quicker than the compiler. It is
written in _kernel.pyx. Where that is not built, it always gives up, and the compiler stands in.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import chain

from happi_pg.inference.provenance import packed as packed_form

try:
    from happi_pg.inference.solving import _kernel

    IS_COMPILED = True
except ImportError:
    IS_COMPILED = False

WORK_PER_SECOND = 15_000_000


def factorise(packed: bytes, most_work: int) -> float | None:
    """None if the bytes are no derivations, or take more work: a unit for each clause in each step."""
    return _kernel.factorise(packed, most_work) if IS_COMPILED else None


def of_dnf(dnf: Collection[Iterable[int]], probs: Sequence[float], seconds: float) -> float | None:
    """For clauses of variables, which index `probs`. The time is only a guide."""
    if not IS_COMPILED:
        return None
    prob_of = {variable: probs[variable] for variable in chain.from_iterable(dnf)}
    return factorise(packed_form.pack_plain(dnf, prob_of), int(seconds * WORK_PER_SECOND))
