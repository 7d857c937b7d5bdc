# Derivations without conditions, as a DNF. A clause is a row of `width` fact numbers in descending order, padded with 0.


cdef inline bint is_subset(const int* shorter, const int* clause, int width) noexcept:
    cdef int wanted = 0, at
    for at in range(width):
        if clause[at] == shorter[wanted]:
            wanted += 1
            if wanted == width or shorter[wanted] == 0:
                return True
        elif clause[at] < shorter[wanted]:
            break
    return False


cdef int by_value(const void* first, const void* second) noexcept nogil:
    cdef int64_t a = (<const int64_t*> first)[0], b = (<const int64_t*> second)[0]
    return (a > b) - (a < b)


cdef class Clauses(Facts):
    cdef int width
    cdef int* rows

    def __dealloc__(self):
        free(self.rows)

    cdef int load(self, const unsigned char* data, Py_ssize_t size, int most_slots) except -2:
        """Returns the number of clauses, or -1 for derivations that are not plain or too many."""
        cdef int clauses = 0, length = 0, at, fact
        cdef Py_ssize_t cell
        cdef double prob
        cdef int* row
        if size % CELL or size > <Py_ssize_t> 4 * CELL * most_slots:
            return -1
        self.width = 1
        for cell in range(size // CELL):
            prob = prob_at(data + cell * CELL)
            if prob == END:
                clauses += 1
                length = 0
            elif prob >= 0:
                length += 1
                self.width = max(self.width, length)
            elif prob != ONE_OF and prob != SAME_AS:
                return -1
        if length or <int64_t> clauses * self.width > most_slots:
            return -1
        self.begin(data, size // CELL)
        row = self.rows = <int*> zeroed(clauses, self.width * sizeof(int))
        while self.cell < self.end:
            if prob_at(self.cell) == END:
                self.cell += CELL
                row += self.width
                continue
            fact = self.read_fact()
            if not fact:
                return -1
            at = 0
            while row[at] > fact:
                at += 1
            while fact and row[at] != fact:
                row[at], fact = fact, row[at]
                at += 1
        self.finish_reading()
        return self.drop_impossible(clauses) if self.has_exclusive_facts else clauses

    cdef int drop_impossible(self, int clauses) noexcept:
        cdef int kept = 0, clause, at
        cdef bint is_possible
        cdef int* row
        for clause in range(clauses):
            row, is_possible = self.rows + clause * self.width, True
            for at in range(self.width):
                is_possible &= row[at] == 0 or self.use_counts[self.unit[row[at]]] == 0
                self.use_counts[self.unit[row[at]]] = 1
            for at in range(self.width):
                self.use_counts[self.unit[row[at]]] = 0
            if is_possible:
                memmove(self.rows + kept * self.width, row, self.width * sizeof(int))
                kept += 1
        return kept
