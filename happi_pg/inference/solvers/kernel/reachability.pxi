# Sampled worlds, and the nodes that a small network reaches.

cdef inline uint64_t mixed(uint64_t bits) noexcept:
    """The last step of SplitMix64."""
    bits = (bits ^ bits >> 30) * <uint64_t> 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ bits >> 27) * <uint64_t> 0x94D049BB133111EBULL
    return bits ^ bits >> 31


cdef inline uint64_t tossed(uint64_t stream, uint64_t word, uint64_t digits, uint64_t undecided) noexcept:
    """Draws one fact in up to 64 worlds: returns those whose random number is under `digits`, comparing from the top
    bit down.
    """
    cdef uint64_t state = stream + (word << 6) * <uint64_t> 0x9E3779B97F4A7C15ULL, coins, found = 0
    while undecided and digits:
        state += <uint64_t> 0x9E3779B97F4A7C15ULL
        coins = mixed(state)
        found |= undecided & coins & -(digits >> 63)
        undecided &= ~coins
        digits <<= 1
    return found


cdef inline uint64_t stream_of(uint64_t seed, int64_t name) noexcept:
    return mixed(mixed(seed + 1) + <uint64_t> name)


cdef inline uint64_t digits_of(double prob) noexcept:
    return <uint64_t> (prob * 18446744073709551616.0) if prob < 1 else ~(<uint64_t> 0)


cdef void explore(list arc_sets, double* masses, double* before, double* after, int* ternary, double* reached) except *:
    """A dynamic program over the states of a graph search from node 0. Every other node is one bit of a set.

    A state has a ternary digit for each node: 0 if unreached, 1 if reached, 2 if its arcs have been followed. The
    lowest reached node is expanded next. Nothing is subtracted, so small probabilities keep their digits.
    """
    cdef int count = len(arc_sets) - 1, expanded, node, bit, rest, subset, head
    cdef double total, prob, none
    for expanded in range(1 << count):
        for node in range(-1 if expanded == 0 else 0, count):
            bit = 1 << node if node >= 0 else 0
            if expanded & bit:
                continue
            rest, total = ((1 << count) - 1) & ~expanded & ~bit, 0.0
            subset = rest
            while True:
                if node < 0:
                    before[subset] = 1.0 if subset == 0 else 0.0
                else:
                    before[subset] = 0.0 if subset & (bit - 1) else masses[2 * ternary[expanded] + ternary[subset | bit]]
                total += before[subset]
                if not subset:
                    break
                subset = (subset - 1) & rest
            reached[node + 1] += total
            if not total:
                continue
            for none, arcs in arc_sets[node + 1]:
                if len(<list> arcs) == 1:
                    head, prob = arcs[0]
                    head = 1 << (head - 1)
                    subset = rest & ~head
                    while rest & head:
                        before[subset | head] += prob * before[subset]
                        before[subset] *= none
                        if not subset:
                            break
                        subset = (subset - 1) & rest & ~head
                    continue
                spread(after, before, rest, 0, none, True)
                for head, prob in arcs:
                    spread(after, before, rest, (1 << (head - 1)) & rest, prob, False)
                before, after = after, before
            subset = rest
            while True:
                masses[2 * ternary[expanded | bit] + ternary[subset]] += before[subset]
                if not subset:
                    break
                subset = (subset - 1) & rest


cdef inline void spread(double* after, double* before, int rest, int head, double prob, bint is_first) noexcept:
    cdef int subset = rest
    while True:
        after[subset | head] = prob * before[subset] + (0.0 if is_first else after[subset | head])
        if not subset:
            return
        subset = (subset - 1) & rest
