# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The compiled inner loops of inference; see factorisation.py. Each function returns None where it gives up."""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport fabs, rint
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free, malloc, qsort, realloc
from libc.string cimport memcpy, memmove, memset

cdef double GAVE_UP = -1.0
cdef int MOST_DEPTH = 500
# These keep every index well within an int, and a call within a fraction of a second.
cdef int MOST_SLOTS = 1 << 20
cdef int MOST_SLOTS_TO_BOUND = 1 << 23
cdef int MOST_CLAUSES_NOT_CACHED = 4
# What an easy answer may take: a third of a millisecond, and about as long as SQL took to list it.
cdef int WORK_FOR_ANY_ANSWER = 7500
cdef int WORK_PER_CELL = 5
# From this size on, an answer is often all but certain, and bounds show that sooner.
cdef int CELLS_OF_LARGE = 1500
cdef int MOST_CELLS_OF_LONE = 16
# As shares of an answer's probability: the most that one pruned formula may add to it, and that all of them may.
cdef double LEAST_IMPACT = 1e-16
cdef double MOST_NEGLECTED = 1e-11

include "kernel/facts.pxi"
include "kernel/clauses.pxi"
include "kernel/dnf_solver.pxi"
include "kernel/nested.pxi"
include "kernel/bounds.pxi"
include "kernel/aggregate.pxi"
include "kernel/sums.pxi"
include "kernel/reachability.pxi"


cdef bint has_conditions(const unsigned char* data, Py_ssize_t size) noexcept:
    cdef Py_ssize_t cell
    for cell in range(size // CELL):
        if prob_at(data + cell * CELL) == CLOSE:
            return True
    return False


cdef double solved(const unsigned char* data, Py_ssize_t size, int64_t most_work, bint is_whole) except -2:
    if has_conditions(data, size):
        return (<NestedSolver> NestedSolver.__new__(NestedSolver)).run(data, size, most_work)
    return (<Solver> Solver.__new__(Solver)).run(data, size, most_work, is_whole)


def factorise(bytes packed not None, int64_t most_work, bint is_whole):
    cdef double prob = solved(packed, len(packed), most_work, is_whole)
    return None if prob == GAVE_UP else prob


cdef double where_bounds_meet(const unsigned char* data, Py_ssize_t size, double least) except -2:
    cdef Bounder bounder = Bounder.__new__(Bounder)
    cdef int clauses = bounder.load(data, size, MOST_SLOTS_TO_BOUND)
    cdef double high = bounder.upper(clauses) if clauses >= 0 else GAVE_UP
    if high < least:
        return GAVE_UP
    cdef double low = bounder.lower(clauses, high)
    return (low + high) / 2 if high - low <= 1e-9 * low else GAVE_UP


cdef double product_if_lone(const unsigned char* data, Py_ssize_t size) noexcept:
    """For one derivation of different facts, as most answers of a large result are. It needs no memory."""
    cdef Py_ssize_t cell, earlier
    cdef double product = 1.0, prob
    if size % CELL or not 0 < size <= MOST_CELLS_OF_LONE * CELL or prob_at(data + size - CELL) != END:
        return GAVE_UP
    for cell in range(size // CELL - 1):
        prob = prob_at(data + cell * CELL)
        if not 0 <= prob <= 1:
            return GAVE_UP
        for earlier in range(cell):
            if big_endian(data + earlier * CELL) == big_endian(data + cell * CELL):
                return GAVE_UP
        product *= prob
    return product


cdef double easy_probability(const unsigned char* data, Py_ssize_t size) except -2:
    """Returns -1 if it needs more work. It rounds as estimate.py does."""
    cdef bint is_large = size > CELLS_OF_LARGE * CELL
    cdef double prob = where_bounds_meet(data, size, 1 - 1e-9) if is_large else product_if_lone(data, size)
    if prob == GAVE_UP:
        prob = solved(data, size, WORK_FOR_ANY_ANSWER + WORK_PER_CELL * (size // CELL), False)
    if prob == GAVE_UP:
        prob = where_bounds_meet(data, size, 0)
    if prob == GAVE_UP:
        return GAVE_UP
    cdef double decimal = rint(prob * 1e10) / 1e10
    return decimal if fabs(decimal - prob) <= 2e-15 * prob else min(prob, 1.0)


cdef object bits_if_easy(const unsigned char* data, Py_ssize_t size):
    """Returns the bits of the probability as a float, or None."""
    cdef double prob = easy_probability(data, size)
    cdef int64_t bits
    memcpy(&bits, &prob, 8)
    return None if prob == GAVE_UP else bits


def easy(bytes packed not None):
    # SQL calls these two directly, and only the general way can report a fault.
    try:
        return bits_if_easy(packed, len(packed))
    except MemoryError:
        return None


def easy_rows(bytes state not None):
    cdef unsigned char* packed = NULL
    cdef Py_ssize_t size
    try:
        packed = <unsigned char*> zeroed(len(state), 1)
        size = pack_rows(state, len(state), packed)
        return bits_if_easy(packed, size) if size >= 0 else None
    except MemoryError:
        return None
    finally:
        free(packed)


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
    return None if solver.run(packed, len(packed), most_work, False) == GAVE_UP else solver.derivatives()


def add_up(list parts not None, Py_ssize_t largest):
    """Convolves independent parts, over the worlds in which some part has a value.

    Each part is the probability that it has no value, and a list of pairs (value, probability). Returns the least
    total, and the probability of each total from there on.
    """
    cdef Totals totals = Totals(largest)
    cdef Py_ssize_t least = 0, shift
    cdef double all_lack = 1.0
    totals.probs[0] = 0.0
    for lack, values in parts:
        shift = -min([0] + [value for value, _ in values])
        totals.add_value(min(shift, largest), lack)
        for value, prob in values:
            totals.add_value(min(value + shift, largest), prob)
            totals.add_first_value(min(value + shift - least, largest), all_lack * prob)
        totals.advance()
        least, all_lack = least - shift, all_lack * lack
    return least, totals.listed()


def count_rows(bytes packed not None, Py_ssize_t largest):
    """Returns the distribution of how many derivations hold (a Poisson binomial), or None unless they are plain and
    independent.
    """
    cdef Clauses clauses = Clauses()
    cdef int count = clauses.load(packed, len(packed), MOST_SLOTS_TO_BOUND), clause, at, fact
    cdef Totals totals = Totals(largest)
    cdef double prob
    for clause in range(count):
        prob = 1.0
        for at in range(clause * clauses.width, (clause + 1) * clauses.width):
            fact = clauses.rows[at]
            if fact and clauses.use_counts[clauses.unit[fact]]:
                return None
            clauses.use_counts[clauses.unit[fact]] = 1
            prob *= clauses.probs[fact]
        totals.add_value(0, 1.0 - prob)
        totals.add_value(min(1, largest), prob)
        totals.advance()
    return totals.listed() if count >= 0 else None


def toss(uint64_t seed, int64_t name, double prob, Py_ssize_t count):
    """Returns at least `count` random bits, each set with the probability."""
    cdef Py_ssize_t words = (count + 63) // 64, word
    cdef uint64_t* found = <uint64_t*> zeroed(words, 8)
    cdef uint64_t stream = stream_of(seed, name), digits = digits_of(prob)
    try:
        for word in range(words):
            found[word] = tossed(stream, word, digits, ~(<uint64_t> 0))
        return (<char*> found)[: 8 * words]
    finally:
        free(found)


def reach_all(list arc_sets not None):
    """Returns the probability of reaching each of a few nodes from node 0, in 3^n steps.

    `arc_sets` has, for each node, a list of independent sets of its arcs. The arcs of a set are mutually exclusive. A
    set is the probability that none holds, and pairs (head, probability). No head is 0.
    """
    cdef int count = len(arc_sets) - 1, subset, states = 1
    for subset in range(count):
        states *= 3
    cdef double* masses = <double*> zeroed(states + (3 << count) + count + 1, sizeof(double))
    cdef double* reached = masses + states + (3 << count)
    cdef int* ternary = <int*> (masses + states + (2 << count))
    try:
        for subset in range(1, 1 << count):
            ternary[subset] = 3 * ternary[subset >> 1] + (subset & 1)
        explore(arc_sets, masses, masses + states, masses + states + (1 << count), ternary, reached)
        return [reached[subset] for subset in range(count + 1)]
    finally:
        free(masses)
