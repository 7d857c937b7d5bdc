# The exact probability of derivations without conditions.


# A node of the recorded circuit. With a fact, it is "if the fact holds then a, else b". Without one, it is "a or b".
# Nodes 0 and 1 are the constants.
cdef struct Node:
    int fact
    int a
    int b
    double value
    double derivative


@cython.final
@cython.no_gc
cdef class Cached:
    """A formula's result. If parts of it were pruned, it serves only where the formula has no more impact than it had."""

    cdef double prob, impact, neglected
    cdef int node


@cython.final
cdef class Solver(Clauses):
    """Weighted model counting of a DNF, by independent decomposition and Shannon expansion, with component caching.

    If no facts are mutually exclusive, it can record its arithmetic as a circuit, from which `derivatives` gets
    influences.
    """

    cdef int64_t work_left
    cdef dict cache
    # A formula's `impact` is the most by which it can move the result. If that is under this, it is pruned as false.
    cdef double negligible
    # The impacts of all that were pruned, added up. Each counts for more than 0.
    cdef double neglected
    # The circuit, if one is wanted, and the node of the result last returned.
    cdef Node* nodes
    cdef int node_count
    cdef int last

    def __dealloc__(self):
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

    cdef inline double weight(self, const int* clause) except -2:
        cdef double product = 1.0
        cdef int at
        self.last = 1
        for at in range(self.width):
            if not clause[at]:
                break
            product *= self.probs[clause[at]]
            if self.nodes:
                self.record(clause[at], self.last, 0, product)
        return product

    cdef inline int root(self, int unit) noexcept:
        """The find operation of union-find, with path halving."""
        cdef int* parent = self.scratch
        while parent[unit] != unit:
            parent[unit] = parent[parent[unit]]
            unit = parent[unit]
        return unit

    cdef double solve(self, const int* rows, int count, int depth, double impact) except -2:
        cdef int width = self.width, size = count * self.width, at, slot, unit, other
        cdef int commonest = 0, most_uses = 0, parts = 0, node = 0
        cdef int* use_counts = self.use_counts
        cdef const int* unit_of = self.unit
        cdef double total = 0.0
        self.last = 0
        if count <= 1:
            return self.weight(rows) if count else 0.0
        if impact < self.negligible:
            self.neglected += max(impact, DBL_MIN)
            return 0.0
        self.work_left -= count
        if self.work_left < 0 or depth > MOST_DEPTH:
            return GAVE_UP
        for at in range(count):
            if rows[at * width] == 0:
                return self.weight(rows + at * width)
        for at in range(size):
            unit = unit_of[rows[at]]
            if unit:
                if use_counts[unit] == 0:
                    self.scratch[unit] = unit
                    parts += 1
                use_counts[unit] += 1
                if use_counts[unit] > most_uses:
                    commonest, most_uses = unit, use_counts[unit]
        for at in range(size):
            use_counts[unit_of[rows[at]]] = 0
        if most_uses == 1:
            for at in range(count):
                total += self.weight(rows + at * width) * (1.0 - total)
                node = self.record(0, node, self.last, total)
            return total
        if most_uses == count:
            return self.shannon_expand(rows, count, commonest, depth, impact)
        for at in range(count):
            unit = self.root(unit_of[rows[at * width]])
            for slot in range(1, width):
                if rows[at * width + slot]:
                    other = self.root(unit_of[rows[at * width + slot]])
                    if other != unit:
                        self.scratch[other] = unit
                        parts -= 1
        if parts > 1:
            return self.solve_independent_parts(rows, count, parts, depth, impact)
        if count <= MOST_CLAUSES_NOT_CACHED:
            return self.shannon_expand(rows, count, commonest, depth, impact)
        return self.solve_by_cache(rows, count, commonest, depth, impact)

    cdef double solve_by_cache(self, const int* rows, int count, int unit, int depth, double impact) except -2:
        if self.cache is None:
            self.cache = {}
        key = (<const char*> rows)[: count * self.width * sizeof(int)]
        cdef Cached found = self.cache.get(key)
        cdef double neglected_before = self.neglected
        if found is None or (found.neglected and impact > found.impact):
            found, self.neglected = Cached.__new__(Cached), 0.0
            found.prob = self.shannon_expand(rows, count, unit, depth, impact)
            found.node, found.impact, found.neglected = self.last, impact, self.neglected
            if found.prob == GAVE_UP:
                return GAVE_UP
            self.cache[key] = found
        self.last, self.neglected = found.node, neglected_before + found.neglected
        return found.prob

    cdef double solve_independent_parts(self, const int* rows, int count, int parts, int depth, double impact) except -2:
        cdef int width = self.width, found = 0, node = 0, start, turn, at, part, unit
        cdef double total = 0.0, prob
        cdef int* grouped = <int*> zeroed(count * (width + 1) + parts, sizeof(int))
        cdef int* part_of = grouped + count * width
        cdef int* ends = part_of + count
        try:
            # A counting sort of the clauses by part, which borrows `use_counts` to number the parts.
            for at in range(count):
                unit = self.root(self.unit[rows[at * width]])
                if self.use_counts[unit] == 0:
                    found += 1
                    self.use_counts[unit] = found
                part_of[at] = self.use_counts[unit] - 1
                ends[self.use_counts[unit]] += 1
            for part in range(parts):
                ends[part + 1] += ends[part]
            for at in range(count):
                self.use_counts[self.root(self.unit[rows[at * width]])] = 0
                memcpy(grouped + ends[part_of[at]] * width, rows + at * width, width * sizeof(int))
                ends[part_of[at]] += 1
            # Lone clauses go first, since they may leave the rest little to add.
            for turn in range(2 * parts):
                part = turn if turn < parts else turn - parts
                start = ends[part - 1] if part else 0
                if (ends[part] - start == 1) != (turn < parts):
                    continue
                prob = self.solve(grouped + start * width, ends[part] - start, depth + 1, impact * (1.0 - total))
                if prob == GAVE_UP:
                    return GAVE_UP
                total += prob * (1.0 - total)
                node = self.record(0, node, self.last, total)
            return total
        finally:
            free(grouped)

    cdef double shannon_expand(self, const int* rows, int count, int unit, int depth, double impact) except -2:
        """Sums over which of the unit's facts holds, if any does."""
        cdef int width = self.width, holding = 0, others = 0, alternatives = 0, start = 0, kept, at, slot, fact
        cdef int false_node
        cdef double if_true, if_none, total = 0.0, taken = 0.0
        # Each is a fact of the unit, and in its lower half a clause with it.
        cdef int64_t* choices = <int64_t*> zeroed(count, sizeof(int64_t) + 2 * width * sizeof(int))
        cdef int* shorter = <int*> (choices + count)
        cdef int* rest = shorter + count * width
        try:
            for at in range(count):
                for slot in range(width):
                    if self.unit[rows[at * width + slot]] == unit:
                        choices[holding] = <int64_t> rows[at * width + slot] << 32 | at
                        holding += 1
                        break
                else:
                    memcpy(rest + others * width, rows + at * width, width * sizeof(int))
                    others += 1
            if self.kinds[unit] == BLOCK:
                qsort(choices, holding, sizeof(int64_t), by_value)
            # Some of a block's facts may have left the formula, so its sum says nothing here.
            if_none = self.solve(rest, others, depth + 1, impact * (1.0 - self.probs[choices[0] >> 32]))
            false_node = self.last
            if if_none == GAVE_UP:
                return GAVE_UP
            while start < holding:
                fact, kept = choices[start] >> 32, 0
                while start < holding and choices[start] >> 32 == fact:
                    copy_without(rows + <int> choices[start] * width, fact, shorter + kept * width, width)
                    start += 1
                    kept += 1
                if_true = self.solve_with(shorter, kept, rest, others, depth + 1, impact * self.probs[fact])
                if if_true == GAVE_UP:
                    return GAVE_UP
                total += self.probs[fact] * if_true
                taken += self.probs[fact]
                alternatives += 1
            total += prob_of_none(taken, alternatives) * if_none
            self.record(unit, self.last, false_node, total)
            return total
        finally:
            free(choices)

    cdef double solve_with(self, int* rows, int count, const int* rest, int others, int depth, double impact) except -2:
        """Solves the branch in which a fact holds.

        `rows` are its clauses without it, and have room after them for the `rest`.
        """
        cdef double all_fail = self.lone_facts_fail(rows, count) if self.negligible else 1.0
        if others and impact * all_fail < self.negligible:
            self.neglected += max(impact * all_fail, DBL_MIN)
            return 1.0 - all_fail
        self.work_left -= <int64_t> others * count // 16
        if self.work_left < 0:
            return GAVE_UP
        return self.solve(rows, add_unabsorbed(rows, count, rest, others, self.width), depth, impact)

    cdef inline double lone_facts_fail(self, const int* rows, int count) noexcept:
        """Returns an upper bound on the chance that no clause holds, from the clauses that are a single fact."""
        cdef int width = self.width, at, fact
        cdef double all_fail = 1.0
        for at in range(count):
            fact = rows[at * width]
            if (width == 1 or rows[at * width + 1] == 0) and not self.use_counts[self.unit[fact]]:
                self.use_counts[self.unit[fact]] = 1
                all_fail *= 1.0 - self.probs[fact]
        for at in range(count):
            self.use_counts[self.unit[rows[at * width]]] = 0
        return all_fail

    cdef double run(self, const unsigned char* data, Py_ssize_t size, int64_t most_work, bint is_whole) except -2:
        cdef int clauses = self.load(data, size, MOST_SLOTS), at
        cdef double prob
        self.work_left = most_work
        if clauses < 0 or self.nodes and self.has_exclusive_facts:
            return GAVE_UP
        if is_whole:
            for at in range(clauses):
                self.negligible = max(self.negligible, LEAST_IMPACT * self.weight(self.rows + at * self.width))
            self.work_left = most_work // 2
            prob = self.solve(self.rows, clauses, 0, 1.0)
            if prob != GAVE_UP and self.neglected <= MOST_NEGLECTED * prob:
                return prob
            # Solve again without pruning. A long chain meets its formulas at ever higher impacts, and is slow with it.
            self.negligible, self.work_left = 0.0, most_work
            self.cache = {key: found for key, found in (self.cache or {}).items() if not (<Cached> found).neglected}
        return self.solve(self.rows, clauses, 0, 1.0)

    cdef dict derivatives(self):
        """Returns the derivative of the result by each fact's probability, in one backward pass over the recorded
        circuit.
        """
        cdef Node* nodes = self.nodes
        cdef Node node
        cdef int at
        derivatives = [0.0] * (self.count + 1)
        nodes[self.last].derivative = 1.0
        for at in range(self.node_count - 1, 1, -1):
            node = nodes[at]
            if node.fact:
                derivatives[node.fact] += node.derivative * (nodes[node.a].value - nodes[node.b].value)
                nodes[node.a].derivative += node.derivative * self.probs[node.fact]
                nodes[node.b].derivative += node.derivative * (1.0 - self.probs[node.fact])
            else:
                nodes[node.a].derivative += node.derivative * (1.0 - nodes[node.b].value)
                nodes[node.b].derivative += node.derivative * (1.0 - nodes[node.a].value)
        return {<int64_t> self.ids[at]: derivatives[at] for at in range(1, self.count + 1) if self.kinds[at] == ROW}


cdef inline void copy_without(const int* clause, int fact, int* copy, int width) noexcept:
    cdef int at
    for at in range(width - 1):
        copy[at] = clause[at] if clause[at] > fact else clause[at + 1]
    copy[width - 1] = 0


cdef inline int add_unabsorbed(int* rows, int count, const int* others, int other_count, int width) noexcept:
    """Appends the others that contain none of the rows. Returns the new count."""
    cdef int kept = count, at, candidate
    for at in range(other_count):
        for candidate in range(count):
            if is_subset(rows + candidate * width, others + at * width, width):
                break
        else:
            memcpy(rows + kept * width, others + at * width, width * sizeof(int))
            kept += 1
    return kept
