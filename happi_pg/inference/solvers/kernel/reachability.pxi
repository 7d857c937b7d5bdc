# Sampled worlds, and the nodes that a small network reaches.

cdef inline uint64_t mixed(uint64_t bits) noexcept:
    """The last step of SplitMix64."""
    bits = (bits ^ bits >> 30) * <uint64_t> 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ bits >> 27) * <uint64_t> 0x94D049BB133111EBULL
    return bits ^ bits >> 31


cdef inline uint64_t tossed(uint64_t stream, uint64_t word, uint64_t digits, uint64_t undecided) noexcept:
    """Of some of 64 worlds, those whose random number is under the digits, which are compared from the top."""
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


cdef void explore(list units, double* masses, double* before, double* after, int* thirds, double* reached) except *:
    """Node 0 is the start, and each other is a bit. A state gives each the digit 0, 1 once reached, 2 once left.

    The lowest node that is reached is left next. Nothing is subtracted, so small probabilities keep their digits.
    """
    cdef int count = len(units) - 1, left, node, bit, rest, some, head
    cdef double total, prob, none
    for left in range(1 << count):
        for node in range(-1 if left == 0 else 0, count):
            bit = 1 << node if node >= 0 else 0
            if left & bit:
                continue
            rest, total = (1 << count) - 1 & ~left & ~bit, 0.0
            some = rest
            while True:
                if node < 0:
                    before[some] = some == 0
                else:
                    before[some] = 0.0 if some & bit - 1 else masses[2 * thirds[left] + thirds[some | bit]]
                total += before[some]
                if not some:
                    break
                some = some - 1 & rest
            reached[node + 1] += total
            if not total:
                continue
            for none, arcs in units[node + 1]:
                if len(<list> arcs) == 1:
                    head, prob = arcs[0]
                    head = 1 << head - 1
                    some = rest & ~head
                    while rest & head:
                        before[some | head] += prob * before[some]
                        before[some] *= none
                        if not some:
                            break
                        some = some - 1 & rest & ~head
                    continue
                spread(after, before, rest, 0, none, True)
                for head, prob in arcs:
                    spread(after, before, rest, 1 << head - 1 & rest, prob, False)
                before, after = after, before
            some = rest
            while True:
                masses[2 * thirds[left | bit] + thirds[some]] += before[some]
                if not some:
                    break
                some = some - 1 & rest


cdef inline void spread(double* after, double* before, int rest, int head, double prob, bint is_first) noexcept:
    cdef int some = rest
    while True:
        after[some | head] = prob * before[some] + (0.0 if is_first else after[some | head])
        if not some:
            return
        some = some - 1 & rest
