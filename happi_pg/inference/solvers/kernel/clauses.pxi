# Derivations without conditions. A clause is a row of `width` fact numbers in falling order, padded with 0.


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
        return self.drop_impossible(clauses) if self.has_rivals else clauses

    cdef int drop_impossible(self, int clauses) noexcept:
        cdef int kept = 0, clause, at
        cdef bint is_possible
        cdef int* row
        for clause in range(clauses):
            row, is_possible = self.rows + clause * self.width, True
            for at in range(self.width):
                is_possible &= row[at] == 0 or self.uses[self.unit[row[at]]] == 0
                self.uses[self.unit[row[at]]] = 1
            for at in range(self.width):
                self.uses[self.unit[row[at]]] = 0
            if is_possible:
                memmove(self.rows + kept * self.width, row, self.width * sizeof(int))
                kept += 1
        return kept


# With a fact, "if it holds then a, else b"; without, "a or b". Nodes 0 and 1 are the constants.
cdef struct Node:
    int fact
    int a
    int b
    double value
    double slope


@cython.final
cdef class Solver(Clauses):
    """Can record its arithmetic as a circuit, for the backward pass of attribution.py, if no fact has rivals."""

    cdef int64_t work_left
    cdef dict known
    # A formula whose `reach`, the most by which it can move the result, is under this counts as false.
    cdef double negligible
    cdef int64_t neglected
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
        cdef int* parent = self.spare
        while parent[unit] != unit:
            parent[unit] = parent[parent[unit]]
            unit = parent[unit]
        return unit

    cdef double solve(self, const int* rows, int count, int depth, double reach) except -2:
        cdef int width = self.width, size = count * self.width, at, slot, unit, other
        cdef int commonest = 0, most_uses = 0, parts = 0, node = 0
        cdef int* uses = self.uses
        cdef const int* unit_of = self.unit
        cdef double total = 0.0
        cdef int64_t neglected = self.neglected
        self.last = 0
        if count <= 1:
            return self.weight(rows) if count else 0.0
        if reach < self.negligible:
            self.neglected += 1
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
                if uses[unit] == 0:
                    self.spare[unit] = unit
                    parts += 1
                uses[unit] += 1
                if uses[unit] > most_uses:
                    commonest, most_uses = unit, uses[unit]
        for at in range(size):
            uses[unit_of[rows[at]]] = 0
        if most_uses == 1:
            for at in range(count):
                total += self.weight(rows + at * width) * (1.0 - total)
                node = self.record(0, node, self.last, total)
            return total
        if most_uses == count:
            return self.branch(rows, count, commonest, depth, reach)
        for at in range(count):
            unit = self.root(unit_of[rows[at * width]])
            for slot in range(1, width):
                if rows[at * width + slot]:
                    other = self.root(unit_of[rows[at * width + slot]])
                    if other != unit:
                        self.spare[other] = unit
                        parts -= 1
        if parts > 1:
            return self.solve_parts(rows, count, parts, depth, reach)
        if count <= FEWER_THAN_WORTH_KEEPING:
            return self.branch(rows, count, commonest, depth, reach)
        if self.known is None:
            self.known = {}
        key = (<const char*> rows)[: size * sizeof(int)]
        known = self.known.get(key)
        if known is not None:
            total, self.last = known
            return total
        total = self.branch(rows, count, commonest, depth, reach)
        if self.neglected == neglected:
            self.known[key] = total, self.last
        return total

    cdef double solve_parts(self, const int* rows, int count, int parts, int depth, double reach) except -2:
        cdef int width = self.width, found = 0, node = 0, start, turn, at, part, unit
        cdef double total = 0.0, prob
        cdef int* grouped = <int*> zeroed(count * (width + 1) + parts, sizeof(int))
        cdef int* part_of = grouped + count * width
        cdef int* ends = part_of + count
        try:
            # A counting sort of the clauses by part, with `uses` lent out to number the parts.
            for at in range(count):
                unit = self.root(self.unit[rows[at * width]])
                if self.uses[unit] == 0:
                    found += 1
                    self.uses[unit] = found
                part_of[at] = self.uses[unit] - 1
                ends[self.uses[unit]] += 1
            for part in range(parts):
                ends[part + 1] += ends[part]
            for at in range(count):
                self.uses[self.root(self.unit[rows[at * width]])] = 0
                memcpy(grouped + ends[part_of[at]] * width, rows + at * width, width * sizeof(int))
                ends[part_of[at]] += 1
            # Lone clauses go first, since they may leave the rest little to add.
            for turn in range(2 * parts):
                part = turn if turn < parts else turn - parts
                start = ends[part - 1] if part else 0
                if (ends[part] - start == 1) != (turn < parts):
                    continue
                prob = self.solve(grouped + start * width, ends[part] - start, depth + 1, reach * (1.0 - total))
                if prob == GAVE_UP:
                    return GAVE_UP
                total += prob * (1.0 - total)
                node = self.record(0, node, self.last, total)
            return total
        finally:
            free(grouped)

    cdef double branch(self, const int* rows, int count, int unit, int depth, double reach) except -2:
        """On which of a unit's facts holds, if any does."""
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
            if_none = self.solve(rest, others, depth + 1, reach * (1.0 - self.probs[choices[0] >> 32]))
            false_node = self.last
            if if_none == GAVE_UP:
                return GAVE_UP
            while start < holding:
                fact, kept = choices[start] >> 32, 0
                while start < holding and choices[start] >> 32 == fact:
                    copy_without(rows + <int> choices[start] * width, fact, shorter + kept * width, width)
                    start += 1
                    kept += 1
                if_true = self.solve_with(shorter, kept, rest, others, depth + 1, reach * self.probs[fact])
                if if_true == GAVE_UP:
                    return GAVE_UP
                total += self.probs[fact] * if_true
                taken += self.probs[fact]
                alternatives += 1
            total += rest_of(taken, alternatives) * if_none
            self.record(unit, self.last, false_node, total)
            return total
        finally:
            free(choices)

    cdef double solve_with(self, int* rows, int count, const int* rest, int others, int depth, double reach) except -2:
        """For the shortened `rows`, which have room for the rest."""
        cdef double all_fail = self.lone_facts_fail(rows, count) if self.negligible else 1.0
        if others and reach * all_fail < self.negligible:
            self.neglected += 1
            return 1.0 - all_fail
        self.work_left -= <int64_t> others * count // 16
        if self.work_left < 0:
            return GAVE_UP
        return self.solve(rows, add_unabsorbed(rows, count, rest, others, self.width), depth, reach)

    cdef inline double lone_facts_fail(self, const int* rows, int count) noexcept:
        """At least the chance that no clause holds, from those that are one fact."""
        cdef int width = self.width, at, fact
        cdef double all_fail = 1.0
        for at in range(count):
            fact = rows[at * width]
            if (width == 1 or rows[at * width + 1] == 0) and not self.uses[self.unit[fact]]:
                self.uses[self.unit[fact]] = 1
                all_fail *= 1.0 - self.probs[fact]
        for at in range(count):
            self.uses[self.unit[rows[at * width]]] = 0
        return all_fail

    cdef double run(self, const unsigned char* data, Py_ssize_t size, int64_t most_work, bint is_whole) except -2:
        cdef int clauses = self.load(data, size, MOST_SLOTS), at
        cdef double prob
        self.work_left = most_work
        if clauses < 0 or self.nodes and self.has_rivals:
            return GAVE_UP
        if is_whole:
            for at in range(clauses):
                self.negligible = max(self.negligible, LEAST_REACH * self.weight(self.rows + at * self.width))
            self.work_left = most_work // 2
            prob = self.solve(self.rows, clauses, 0, 1.0)
            if self.neglected * self.negligible <= MOST_NEGLECTED * prob:
                return prob
            # What has had a part left out is not kept, and a long chain needs that to be quick.
            self.negligible, self.work_left = 0.0, most_work
        return self.solve(self.rows, clauses, 0, 1.0)

    cdef dict slopes(self):
        cdef Node* nodes = self.nodes
        cdef Node node
        cdef int at
        slopes = [0.0] * (self.count + 1)
        nodes[self.last].slope = 1.0
        for at in range(self.node_count - 1, 1, -1):
            node = nodes[at]
            if node.fact:
                slopes[node.fact] += node.slope * (nodes[node.a].value - nodes[node.b].value)
                nodes[node.a].slope += node.slope * self.probs[node.fact]
                nodes[node.b].slope += node.slope * (1.0 - self.probs[node.fact])
            else:
                nodes[node.a].slope += node.slope * (1.0 - nodes[node.b].value)
                nodes[node.b].slope += node.slope * (1.0 - nodes[node.a].value)
        return {<int64_t> self.ids[at]: slopes[at] for at in range(1, self.count + 1) if self.kinds[at] == ROW}


cdef inline void copy_without(const int* clause, int fact, int* copy, int width) noexcept:
    cdef int at
    for at in range(width - 1):
        copy[at] = clause[at + (clause[at] <= fact)]
    copy[width - 1] = 0


cdef inline int add_unabsorbed(int* rows, int count, const int* others, int other_count, int width) noexcept:
    """Appends the others that contain none of the rows. Returns the new count."""
    cdef int kept = count, at, candidate
    for at in range(other_count):
        for candidate in range(count):
            if is_within(rows + candidate * width, others + at * width, width):
                break
        else:
            memcpy(rows + kept * width, others + at * width, width * sizeof(int))
            kept += 1
    return kept
