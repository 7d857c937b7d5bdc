# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The loop behind factorising.py.

A clause is a row of `width` fact numbers in falling order, padded with 0. The solver can
also record its arithmetic as a circuit, for the backward pass of attribution.py.
"""

from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memcpy, memmove

cdef double GAVE_UP = -1.0
cdef double END = -1.0
cdef int CELL = 16
cdef int MOST_DEPTH = 500
# Keeps every index well within an int.
cdef int MOST_SLOTS = 1 << 20


cdef inline uint64_t big_endian(const unsigned char* data) noexcept:
    cdef uint64_t word = 0
    cdef int at
    for at in range(8):
        word = word << 8 | data[at]
    return word


cdef inline double prob_at(const unsigned char* cell) noexcept:
    cdef uint64_t word = big_endian(cell + 8)
    cdef double prob
    memcpy(&prob, &word, 8)
    return prob


cdef inline bint is_within(const int* shorter, const int* clause, int width) noexcept:
    cdef int wanted = 0, at
    for at in range(width):
        if clause[at] == shorter[wanted]:
            wanted += 1
            if wanted == width or shorter[wanted] == 0:
                return True
        elif clause[at] < shorter[wanted]:
            break
    return False


# With a fact, "if it holds then a, else b"; without, "a or b". Nodes 0 and 1 are the constants.
cdef struct Node:
    int fact
    int a
    int b
    double value
    double slope


cdef class Solver:
    cdef int width
    cdef int64_t work_left
    cdef dict known
    cdef int* rows
    cdef double* probs
    # Scratch space by fact. `uses` is all 0 between steps.
    cdef int* uses
    cdef int* parent
    cdef dict numbers
    # The circuit, if one is wanted, and the node of the result last returned.
    cdef Node* nodes
    cdef int node_count
    cdef int last

    def __dealloc__(self):
        free(self.rows)
        free(self.probs)
        free(self.uses)
        free(self.parent)
        free(self.nodes)

    cdef int record(self, int fact, int a, int b, double value) except -1:
        cdef Node* grown
        if self.nodes:
            if self.node_count & (self.node_count - 1) == 0:
                grown = <Node*> realloc(self.nodes, 2 * self.node_count * sizeof(Node))
                if not grown:
                    raise MemoryError
                self.nodes = grown
            self.nodes[self.node_count] = Node(fact, a, b, value, 0.0)
            self.last = self.node_count
            self.node_count += 1
        return self.last

    cdef int load(self, const unsigned char* data, int cells) except -2:
        """Returns the number of clauses, or -1 for derivations that are not plain."""
        cdef int clauses = 0, length = 0, cell, at, fact
        cdef double prob
        cdef int* row
        self.width = 1
        for cell in range(cells):
            prob = prob_at(data + cell * CELL)
            if prob == END:
                clauses += 1
                length = 0
            elif 0 <= prob <= 1:
                length += 1
                self.width = max(self.width, length)
            else:
                return -1
        if length or <int64_t> clauses * self.width > MOST_SLOTS:
            return -1
        self.rows = <int*> calloc(clauses + 1, self.width * sizeof(int))
        self.probs = <double*> malloc((cells + 1) * sizeof(double))
        self.uses = <int*> calloc(cells + 1, sizeof(int))
        self.parent = <int*> malloc((cells + 1) * sizeof(int))
        if not (self.rows and self.probs and self.uses and self.parent):
            raise MemoryError
        self.probs[0] = 1.0
        numbers = self.numbers = {}
        row = self.rows
        for cell in range(cells):
            prob = prob_at(data + cell * CELL)
            if prob == END:
                row += self.width
                continue
            fact = numbers.setdefault(<int64_t> big_endian(data + cell * CELL), len(numbers) + 1)
            self.probs[fact] = prob
            at = 0
            while row[at] > fact:
                at += 1
            while fact and row[at] != fact:
                row[at], fact = fact, row[at]
                at += 1
        return clauses

    cdef inline double weight(self, const int* clause) except -2:
        cdef double product = 1.0
        cdef int at
        self.last = 1
        for at in range(self.width):
            if clause[at]:
                product *= self.probs[clause[at]]
                self.record(clause[at], self.last, 0, product)
        return product

    cdef inline int root(self, int fact) noexcept:
        while self.parent[fact] != fact:
            self.parent[fact] = self.parent[self.parent[fact]]
            fact = self.parent[fact]
        return fact

    cdef double solve(self, const int* rows, int count, int depth) except -2:
        cdef int width = self.width, size = count * self.width, at, slot, fact, other
        cdef int commonest = 0, most_uses = 0, parts = 0, node = 0
        cdef double total = 0.0
        self.last = 0
        if count <= 1:
            return self.weight(rows) if count else 0.0
        self.work_left -= count
        if self.work_left < 0 or depth > MOST_DEPTH:
            return GAVE_UP
        for at in range(count):
            if rows[at * width] == 0:
                return self.weight(rows + at * width)
        for at in range(size):
            fact = rows[at]
            if fact:
                if self.uses[fact] == 0:
                    self.parent[fact] = fact
                    parts += 1
                self.uses[fact] += 1
                if self.uses[fact] > most_uses:
                    commonest, most_uses = fact, self.uses[fact]
        for at in range(size):
            self.uses[rows[at]] = 0
        if most_uses == 1:
            for at in range(count):
                total += self.weight(rows + at * width) * (1.0 - total)
                node = self.record(0, node, self.last, total)
            return total
        if most_uses == count:
            return self.branch(rows, count, commonest, depth)
        for at in range(count):
            fact = self.root(rows[at * width])
            for slot in range(1, width):
                if rows[at * width + slot]:
                    other = self.root(rows[at * width + slot])
                    if other != fact:
                        self.parent[other] = fact
                        parts -= 1
        if parts > 1:
            return self.solve_parts(rows, count, parts, depth)
        key = (<const char*> rows)[: size * sizeof(int)]
        known = self.known.get(key)
        if known is not None:
            total, self.last = known
            return total
        total = self.branch(rows, count, commonest, depth)
        self.known[key] = total, self.last
        return total

    cdef double solve_parts(self, const int* rows, int count, int parts, int depth) except -2:
        cdef int width = self.width, found = 0, start = 0, node = 0, at, part, fact
        cdef double total = 0.0, prob
        cdef int* grouped = <int*> calloc(count * (width + 1) + parts + 1, sizeof(int))
        if not grouped:
            raise MemoryError
        cdef int* part_of = grouped + count * width
        cdef int* ends = part_of + count
        try:
            # A counting sort of the clauses by part, with `uses` lent out to number the parts.
            for at in range(count):
                fact = self.root(rows[at * width])
                if self.uses[fact] == 0:
                    found += 1
                    self.uses[fact] = found
                part_of[at] = self.uses[fact] - 1
                ends[self.uses[fact]] += 1
            for part in range(parts):
                ends[part + 1] += ends[part]
            for at in range(count):
                self.uses[self.root(rows[at * width])] = 0
                memcpy(grouped + ends[part_of[at]] * width, rows + at * width, width * sizeof(int))
                ends[part_of[at]] += 1
            for part in range(parts):
                prob = self.solve(grouped + start * width, ends[part] - start, depth + 1)
                if prob == GAVE_UP:
                    return GAVE_UP
                total += prob * (1.0 - total)
                node = self.record(0, node, self.last, total)
                start = ends[part]
            return total
        finally:
            free(grouped)

    cdef double branch(self, const int* rows, int count, int fact, int depth) except -2:
        cdef int width = self.width, shortened = 0, others = 0, kept, at, slot, filled, candidate, false_node
        cdef double if_true, if_false, total
        cdef int* row
        cdef int* shorter = <int*> calloc(2 * count * width, sizeof(int))
        if not shorter:
            raise MemoryError
        cdef int* rest = shorter + count * width
        try:
            for at in range(count):
                filled = 0
                while filled < width and rows[at * width + filled] > fact:
                    filled += 1
                if filled < width and rows[at * width + filled] == fact:
                    row = shorter + shortened * width
                    for slot in range(width - 1):
                        row[slot] = rows[at * width + slot + (slot >= filled)]
                    shortened += 1
                else:
                    memcpy(rest + others * width, rows + at * width, width * sizeof(int))
                    others += 1
            if_false = self.solve(rest, others, depth + 1)
            false_node = self.last
            if if_false == GAVE_UP:
                return GAVE_UP
            self.work_left -= <int64_t> others * shortened // 16
            if self.work_left < 0:
                return GAVE_UP
            kept = shortened
            for at in range(others):
                for candidate in range(shortened):
                    if is_within(shorter + candidate * width, rest + at * width, width):
                        break
                else:
                    memcpy(shorter + kept * width, rest + at * width, width * sizeof(int))
                    kept += 1
            if_true = self.solve(shorter, kept, depth + 1)
            if if_true == GAVE_UP:
                return GAVE_UP
            total = self.probs[fact] * if_true + (1.0 - self.probs[fact]) * if_false
            self.record(fact, self.last, false_node, total)
            return total
        finally:
            free(shorter)

    cdef double run(self, bytes packed, int64_t most_work) except -2:
        cdef Py_ssize_t size = len(packed)
        if size % CELL or size > 2 * CELL * MOST_SLOTS:
            return GAVE_UP
        self.work_left = most_work
        self.known = {}
        cdef int clauses = self.load(packed, size // CELL)
        return self.solve(self.rows, clauses, 0) if clauses >= 0 else GAVE_UP


include "_nested.pxi"


cdef bint has_conditions(bytes packed):
    cdef const unsigned char* data = packed
    cdef Py_ssize_t cell
    for cell in range(len(packed) // CELL):
        if prob_at(data + cell * CELL) == CLOSE:
            return True
    return False


def factorise(bytes packed not None, int64_t most_work):
    cdef double prob
    if has_conditions(packed):
        prob = NestedSolver().run(packed, most_work)
    else:
        prob = Solver().run(packed, most_work)
    return None if prob == GAVE_UP else prob


def derivatives(bytes packed not None, int64_t most_work):
    cdef Solver solver = Solver()
    solver.nodes = <Node*> calloc(2, sizeof(Node))
    if not solver.nodes:
        raise MemoryError
    solver.nodes[1].value = 1.0
    solver.node_count = 2
    if solver.run(packed, most_work) == GAVE_UP:
        return None
    cdef Node* nodes = solver.nodes
    cdef Node node
    cdef int at
    slopes = [0.0] * (len(solver.numbers) + 1)
    nodes[solver.last].slope = 1.0
    for at in range(solver.node_count - 1, 1, -1):
        node = nodes[at]
        if node.fact:
            slopes[node.fact] += node.slope * (nodes[node.a].value - nodes[node.b].value)
            nodes[node.a].slope += node.slope * solver.probs[node.fact]
            nodes[node.b].slope += node.slope * (1.0 - solver.probs[node.fact])
        else:
            nodes[node.a].slope += node.slope * (1.0 - nodes[node.b].value)
            nodes[node.b].slope += node.slope * (1.0 - nodes[node.a].value)
    return {fact: slopes[number] for fact, number in solver.numbers.items()}
