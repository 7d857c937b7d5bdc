# Weighted model counting for derivations with conditions, by independent decomposition and Shannon expansion.
#
# A formula is an array of terms in prefix order. It is in negation normal form, so that no result is
# subtracted from 1 and tiny probabilities keep their digits.

cdef enum:
    ALL = 0
    ANY = 1
    HOLDS = 2
    FAILS = 3
    # What a formula may come to, in place of its length.
    TRUE = -1
    FALSE = -2


cdef struct Term:
    int kind
    # A fact's number, or how many terms a gate spans.
    int value


cdef inline int span(const Term* term) noexcept:
    return term.value if term.kind <= ANY else 1


cdef int conditioned(const Term* term, Term* out, const int* unit_of, int unit, int chosen) noexcept:
    """Writes the formula as it is if of a unit's facts only `chosen` holds. Returns its length."""
    cdef int decisive = FALSE if term.kind == ALL else TRUE
    cdef int length = 1, children = 0, at = 1, written
    if term.kind > ANY:
        if unit_of[term.value] == unit:
            return TRUE if (term.kind == HOLDS) == (term.value == chosen) else FALSE
        out[0] = term[0]
        return 1
    while at < term.value:
        written = conditioned(term + at, out + length, unit_of, unit, chosen)
        at += span(term + at)
        if written == decisive:
            return decisive
        if written > 0:
            children += 1
            if out[length].kind == term.kind:
                written -= 1
                children += 1
                memmove(out + length, out + length + 1, written * sizeof(Term))
            length += written
    if children == 0:
        return TRUE if term.kind == ALL else FALSE
    if children == 1:
        memmove(out, out + 1, (length - 1) * sizeof(Term))
        return length - 1
    out[0] = Term(term.kind, length)
    return length


cdef struct Child:
    int start
    # Children that share units form a part. It is led by its first, and `following` chains the rest.
    int leader
    int following


cdef inline int leader_of(Child* children, int child) noexcept:
    while children[child].leader != child:
        children[child].leader = children[children[child].leader].leader
        child = children[child].leader
    return child


@cython.final
cdef class NestedSolver(Facts):
    cdef int64_t work_left
    cdef dict cache
    cdef Term* terms
    cdef int length

    def __dealloc__(self):
        free(self.terms)

    cdef int read(self, bint negated, int depth) except -1:
        """Reads derivations up to a CLOSE, or at depth 0 to the end. Returns whether they are well formed."""
        cdef int outer = self.length, inner = 0, fact
        cdef double prob
        self.length += 1
        while self.cell < self.end and depth < MOST_DEPTH:
            prob = prob_at(self.cell)
            if END >= prob >= CLOSE:
                self.cell += CELL
            if prob == CLOSE:
                self.terms[outer] = Term(ALL if negated else ANY, self.length - outer)
                return depth > 0 and inner == 0
            if inner == 0:
                inner = self.length
                self.length += 1
            if prob == END:
                self.terms[inner] = Term(ANY if negated else ALL, self.length - inner)
                inner = 0
            elif prob == NONE_OF or prob == ANY_OF:
                if not self.read(negated != (prob == NONE_OF), depth + 1):
                    return False
            else:
                fact = self.read_fact()
                if not fact:
                    return False
                self.terms[self.length] = Term(FAILS if negated else HOLDS, fact)
                self.length += 1
        self.terms[outer] = Term(ANY, self.length - outer)
        return depth == 0 and inner == 0

    cdef double given(self, const Term* formula, int unit, int chosen, int depth) except -2:
        cdef Term* rest = <Term*> malloc(formula.value * sizeof(Term))
        if not rest:
            raise MemoryError
        cdef int length = conditioned(formula, rest, self.unit, unit, chosen)
        try:
            if length > 0:
                return self.solve(rest, depth + 1)
            return 1.0 if length == TRUE else 0.0
        finally:
            free(rest)

    cdef double solve(self, const Term* formula, int depth) except -2:
        if formula.kind > ANY:
            return self.probs[formula.value] if formula.kind == HOLDS else 1.0 - self.probs[formula.value]
        self.work_left -= 1 + formula.value // 4
        if self.work_left < 0 or depth > MOST_DEPTH:
            return GAVE_UP
        cdef Child* children = <Child*> malloc(formula.value * sizeof(Child))
        if not children:
            raise MemoryError
        try:
            return self.solve_gate(formula, children, depth)
        finally:
            free(children)

    cdef double solve_gate(self, const Term* gate, Child* children, int depth) except -2:
        cdef int count = 0, parts = 0, start = 1, commonest = 0, most_uses = 0, at, unit, mine, other
        cdef int* last_child = self.scratch
        while start < gate.value:
            children[count] = Child(start, count, 0)
            parts += 1
            for at in range(start, start + span(gate + start)):
                unit = self.unit[gate[at].value] if gate[at].kind > ANY else 0
                if not unit or (self.use_counts[unit] and last_child[unit] == count):
                    continue
                if self.use_counts[unit]:
                    mine, other = leader_of(children, count), leader_of(children, last_child[unit])
                    children[max(mine, other)].leader = min(mine, other)
                    if mine != other:
                        parts -= 1
                last_child[unit] = count
                self.use_counts[unit] += 1
                if self.use_counts[unit] > most_uses:
                    commonest, most_uses = unit, self.use_counts[unit]
            start += span(gate + start)
            count += 1
        for at in range(gate.value):
            if gate[at].kind > ANY:
                self.use_counts[self.unit[gate[at].value]] = 0
        if parts > 1:
            return self.solve_independent_parts(gate, children, count, depth)
        return self.shannon_expand(gate, commonest, depth)

    cdef double solve_independent_parts(self, const Term* gate, Child* children, int count, int depth) except -2:
        cdef double total = 1.0 if gate.kind == ALL else 0.0, prob
        cdef int child, leader
        for child in range(count - 1, 0, -1):
            leader = leader_of(children, child)
            if leader != child:
                children[child].following, children[leader].following = children[leader].following, child
        for child in range(count):
            if children[child].leader == child:
                prob = self.solve_part(gate, children, child, depth)
                if prob == GAVE_UP:
                    return GAVE_UP
                total = total * prob if gate.kind == ALL else total + prob * (1.0 - total)
        return total

    cdef double solve_part(self, const Term* gate, const Child* children, int leader, int depth) except -2:
        cdef int child = children[leader].following, length = 1 + span(gate + children[leader].start), size
        if child == 0:
            return self.solve(gate + children[leader].start, depth + 1)
        while child:
            length += span(gate + children[child].start)
            child = children[child].following
        cdef Term* part = <Term*> malloc(length * sizeof(Term))
        if not part:
            raise MemoryError
        part[0], child = Term(gate.kind, 1), leader
        while part.value < length:
            size = span(gate + children[child].start)
            memcpy(part + part.value, gate + children[child].start, size * sizeof(Term))
            part.value += size
            child = children[child].following
        try:
            return self.solve(part, depth + 1)
        finally:
            free(part)

    cdef double shannon_expand(self, const Term* gate, int unit, int depth) except -2:
        """Sums over which of the unit's facts holds, if any does."""
        cdef int alternatives = 0, fact
        cdef double total = 0.0, taken = 0.0, prob
        if self.cache is None:
            self.cache = {}
        key = (<const char*> gate)[: gate.value * sizeof(Term)]
        cached = self.cache.get(key)
        if cached is not None:
            return cached
        fact = self.fact_after(gate, unit, 0)
        while True:
            prob = self.given(gate, unit, fact, depth)
            if prob == GAVE_UP or self.work_left < 0:
                return GAVE_UP
            if not fact:
                break
            total += self.probs[fact] * prob
            taken += self.probs[fact]
            alternatives += 1
            fact = self.fact_after(gate, unit, fact)
        total += prob_of_none(taken, alternatives) * prob
        self.cache[key] = total
        return total

    cdef int fact_after(self, const Term* gate, int unit, int last) noexcept:
        """The unit's next fact in the formula, or 0."""
        cdef int found = 0, at
        if self.kinds[unit] != BLOCK:
            return 0 if last else unit
        self.work_left -= gate.value // 4
        for at in range(gate.value):
            if gate[at].kind > ANY and self.unit[gate[at].value] == unit and gate[at].value > last:
                found = min(found or gate[at].value, gate[at].value)
        return found

    cdef double run(self, const unsigned char* data, Py_ssize_t size, int64_t most_work) except -2:
        cdef Py_ssize_t cells = size // CELL
        if size % CELL or cells > 2 * MOST_SLOTS:
            return GAVE_UP
        self.work_left = most_work
        self.begin(data, cells)
        # A cell may open a derivation as well as be a term.
        self.terms = <Term*> zeroed(2 * cells, sizeof(Term))
        if not self.read(False, 0):
            return GAVE_UP
        self.finish_reading()
        # No unit has the number 0, so this only takes out needless gates.
        return self.given(self.terms, 0, 0, 0)
