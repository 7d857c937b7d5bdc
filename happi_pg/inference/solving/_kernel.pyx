# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The loops behind factorising.py. Each function returns None where it gives up."""

cimport cython
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free, malloc, qsort, realloc
from libc.string cimport memcpy, memmove, memset

cdef double GAVE_UP = -1.0
cdef int MOST_DEPTH = 500
# These keep every index well within an int, and a call within a fraction of a second.
cdef int MOST_SLOTS = 1 << 20
cdef int MOST_SLOTS_TO_BOUND = 1 << 23
cdef int FEWER_THAN_WORTH_KEEPING = 4

include "kernel/facts.pxi"
include "kernel/clauses.pxi"
include "kernel/nested.pxi"
include "kernel/bounds.pxi"


cdef bint has_conditions(const unsigned char* data, Py_ssize_t size) noexcept:
    cdef Py_ssize_t cell
    for cell in range(size // CELL):
        if prob_at(data + cell * CELL) == CLOSE:
            return True
    return False


cdef double solved(const unsigned char* data, Py_ssize_t size, int64_t most_work) except -2:
    if has_conditions(data, size):
        return (<NestedSolver> NestedSolver.__new__(NestedSolver)).run(data, size, most_work)
    return (<Solver> Solver.__new__(Solver)).run(data, size, most_work)


def factorise(bytes packed not None, int64_t most_work):
    cdef double prob = solved(packed, len(packed), most_work)
    return None if prob == GAVE_UP else prob


def bounds(bytes packed not None):
    cdef Bounder bounder = Bounder()
    cdef int clauses = bounder.load(packed, len(packed), MOST_SLOTS_TO_BOUND)
    if clauses < 0:
        return None
    cdef double high = bounder.upper(clauses)
    return bounder.lower(clauses, high), high


def derivatives(bytes packed not None, int64_t most_work):
    cdef Solver solver = Solver()
    solver.nodes = <Node*> zeroed(1, sizeof(Node))
    solver.nodes[1].value = 1.0
    solver.node_count = 2
    return None if solver.run(packed, len(packed), most_work) == GAVE_UP else solver.slopes()
