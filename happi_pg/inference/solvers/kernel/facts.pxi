# Reads the packed form (see happi_pg.packing), and numbers its facts from 1.

cdef double END = -1.0
cdef double NONE_OF = -2.0
cdef double ANY_OF = -3.0
cdef double CLOSE = -4.0
cdef double ONE_OF = -6.0
cdef double SAME_AS = -7.0
cdef int CELL = 16
# As in provenance/dependence.py.
cdef double MOST_SUM = 1.0 + 2e-6
cdef double LEAST_REST = 1e-14

cdef enum:
    ROW = 0
    GROUP = 1
    BLOCK = 2


cdef inline uint64_t big_endian(const unsigned char* data) noexcept:
    return (
        <uint64_t> data[0] << 56 | <uint64_t> data[1] << 48 | <uint64_t> data[2] << 40 | <uint64_t> data[3] << 32
        | <uint64_t> data[4] << 24 | <uint64_t> data[5] << 16 | <uint64_t> data[6] << 8 | <uint64_t> data[7]
    )


cdef inline double prob_at(const unsigned char* cell) noexcept:
    cdef uint64_t word = big_endian(cell + 8)
    cdef double prob
    memcpy(&prob, &word, 8)
    return prob


cdef inline double prob_of_none(double taken, int alternatives) noexcept:
    return 1.0 - taken if alternatives == 1 or 1.0 - taken > LEAST_REST else 0.0


cdef void* zeroed(size_t count, size_t size) except NULL:
    cdef void* memory = calloc(count + 1, size)
    if not memory:
        raise MemoryError
    return memory


cdef class Facts:
    """The facts of packed derivations, numbered from 1 through a hash table. Blocks get numbers among them.

    A fact's *unit* is its block if it is mutually exclusive with another fact, and otherwise the fact itself.
    """

    cdef const unsigned char* cell
    cdef const unsigned char* end
    cdef int count
    cdef bint has_exclusive_facts
    cdef int* unit
    cdef uint64_t* ids
    # For a block, the sum of its facts' probabilities.
    cdef double* probs
    # Scratch space by number. `use_counts` is all 0 between steps.
    cdef int* use_counts
    cdef int* scratch
    cdef char* kinds
    cdef int* table
    cdef int shift

    def __dealloc__(self):
        free(self.ids)

    cdef int begin(self, const unsigned char* data, size_t cells) except -1:
        cdef size_t size = cells + 1, slots = 8
        self.shift = 61
        while slots < size + size // 2:
            slots *= 2
            self.shift -= 1
        self.cell, self.end = data, data + cells * CELL
        self.ids = <uint64_t*> zeroed(size * (2 * sizeof(double) + 3 * sizeof(int) + 1) + slots * sizeof(int), 1)
        self.probs = <double*> (self.ids + size)
        self.unit = <int*> (self.probs + size)
        self.use_counts = self.unit + size
        self.scratch = self.use_counts + size
        self.table = self.scratch + size
        self.kinds = <char*> (self.table + slots)
        self.probs[0] = 1.0
        return 0

    cdef inline int number(self, uint64_t id, char kind) noexcept:
        cdef uint64_t slot = (id ^ id >> 32) * <uint64_t> 0x9E3779B97F4A7C15ULL >> self.shift
        cdef int found = self.table[slot]
        while found and (self.ids[found] != id or self.kinds[found] != kind):
            slot = (slot + 1) & (~(<uint64_t> 0) >> self.shift)
            found = self.table[slot]
        if not found:
            self.count += 1
            found = self.table[slot] = self.count
            self.ids[found], self.kinds[found] = id, kind
        return found

    cdef inline int read_fact(self) noexcept:
        """Reads a fact and the marks before it. Returns 0 if there is none, or if it contradicts another."""
        cdef double prob = prob_at(self.cell)
        cdef int block = 0, fact = 0
        if prob == ONE_OF and self.cell + CELL < self.end:
            block = self.number(big_endian(self.cell), BLOCK)
            self.cell += CELL
            prob = prob_at(self.cell)
        if prob == SAME_AS and self.cell + CELL < self.end:
            fact = self.number(big_endian(self.cell), GROUP)
            self.cell += CELL
            prob = prob_at(self.cell)
        if not 0 <= prob <= 1:
            return 0
        if not fact:
            fact = self.number(big_endian(self.cell), ROW)
        self.cell += CELL
        if self.unit[fact]:
            return fact if self.probs[fact] == prob and self.unit[fact] == (block or fact) else 0
        self.probs[fact], self.unit[fact] = prob, block or fact
        if block:
            self.probs[block] += prob
            self.scratch[block] += 1
            self.has_exclusive_facts |= self.scratch[block] > 1
            if self.probs[block] > MOST_SUM:
                return 0
        return fact

    cdef void finish_reading(self) noexcept:
        cdef int fact
        for fact in range(1, self.count + 1):
            if self.scratch[self.unit[fact]] < 2:
                self.unit[fact] = fact
