# The part of _kernel.pyx for derivations with conditions.
#
# A formula is an array of terms in prefix order. Only facts are negated, so that no result is
# subtracted from 1 and tiny probabilities keep their digits.

cdef enum:
    ALL = 0
    ANY = 1
    HOLDS = 2
    FAILS = 3
    # What a formula may come to, in place of its length.
    TRUE = -1
    FALSE = -2

cdef double NONE_OF = -2.0
cdef double ANY_OF = -3.0
cdef double CLOSE = -4.0


cdef struct Term:
    int kind
    # A fact's number, or how many terms a gate spans.
    int value


cdef inline int span(const Term* term) noexcept:
    return term.value if term.kind <= ANY else 1


cdef int restricted(const Term* term, Term* out, int fact, bint holds) noexcept:
    """Writes the formula as it is once the fact is known, without needless gates. Returns its length."""
    cdef int decisive = FALSE if term.kind == ALL else TRUE
    cdef int length = 1, children = 0, at = 1, written
    if term.kind > ANY:
        if term.value == fact:
            return TRUE if (term.kind == HOLDS) == holds else FALSE
        out[0] = term[0]
        return 1
    while at < term.value:
        written = restricted(term + at, out + length, fact, holds)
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
    # Children that share facts form a part. It is led by its first, and `following` chains the rest.
    int leader
    int following


cdef inline int leader_of(Child* children, int child) noexcept:
    while children[child].leader != child:
        children[child].leader = children[children[child].leader].leader
        child = children[child].leader
    return child


cdef class NestedSolver:
    cdef int64_t work_left
    cdef dict known
    cdef dict numbers
    cdef const unsigned char* cell
    cdef const unsigned char* end
    cdef Term* terms
    cdef int length
    cdef double* probs
    # Scratch space by fact: how many children have it, which is 0 between steps, and the last that did.
    cdef int* uses
    cdef int* last_child

    def __dealloc__(self):
        free(self.terms)
        free(self.probs)
        free(self.uses)
        free(self.last_child)

    cdef int read(self, bint negated, int depth) except -1:
        """Reads derivations up to a CLOSE, or at depth 0 to the end. Returns whether they are well formed."""
        cdef int outer = self.length, inner = 0, fact
        cdef double prob
        self.length += 1
        while self.cell < self.end and depth < MOST_DEPTH:
            prob = prob_at(self.cell)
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
            elif 0 <= prob <= 1:
                fact = self.numbers.setdefault(<int64_t> big_endian(self.cell - CELL), len(self.numbers) + 1)
                self.probs[fact] = prob
                self.terms[self.length] = Term(FAILS if negated else HOLDS, fact)
                self.length += 1
            else:
                return False
        self.terms[outer] = Term(ANY, self.length - outer)
        return depth == 0 and inner == 0

    cdef double given(self, const Term* formula, int fact, bint holds, int depth) except -2:
        cdef Term* rest = <Term*> malloc(formula.value * sizeof(Term))
        if not rest:
            raise MemoryError
        cdef int length = restricted(formula, rest, fact, holds)
        try:
            return self.solve(rest, depth + 1) if length > 0 else 1.0 if length == TRUE else 0.0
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
        cdef int count = 0, parts = 0, start = 1, commonest = 0, most_uses = 0, at, fact, mine, other
        while start < gate.value:
            children[count] = Child(start, count, 0)
            parts += 1
            for at in range(start, start + span(gate + start)):
                fact = gate[at].value
                if gate[at].kind <= ANY or (self.uses[fact] and self.last_child[fact] == count):
                    continue
                if self.uses[fact]:
                    mine, other = leader_of(children, count), leader_of(children, self.last_child[fact])
                    children[max(mine, other)].leader = min(mine, other)
                    parts -= mine != other
                self.last_child[fact] = count
                self.uses[fact] += 1
                if self.uses[fact] > most_uses:
                    commonest, most_uses = fact, self.uses[fact]
            start += span(gate + start)
            count += 1
        for at in range(gate.value):
            if gate[at].kind > ANY:
                self.uses[gate[at].value] = 0
        return self.solve_parts(gate, children, count, depth) if parts > 1 else self.branch(gate, commonest, depth)

    cdef double solve_parts(self, const Term* gate, Child* children, int count, int depth) except -2:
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

    cdef double branch(self, const Term* gate, int fact, int depth) except -2:
        key = (<const char*> gate)[: gate.value * sizeof(Term)]
        known = self.known.get(key)
        if known is not None:
            return known
        cdef double if_true = self.given(gate, fact, True, depth)
        cdef double if_false = GAVE_UP if if_true == GAVE_UP else self.given(gate, fact, False, depth)
        if if_false == GAVE_UP:
            return GAVE_UP
        known = self.known[key] = self.probs[fact] * if_true + (1.0 - self.probs[fact]) * if_false
        return known

    cdef double run(self, bytes packed, int64_t most_work) except -2:
        cdef Py_ssize_t cells = len(packed) // CELL
        if len(packed) % CELL or cells > 2 * MOST_SLOTS:
            return GAVE_UP
        self.work_left, self.known, self.numbers = most_work, {}, {}
        self.cell = packed
        self.end = self.cell + len(packed)
        # A cell may open a derivation as well as be a term.
        self.terms = <Term*> malloc((2 * cells + 1) * sizeof(Term))
        self.probs = <double*> malloc((cells + 1) * sizeof(double))
        self.uses = <int*> calloc(cells + 1, sizeof(int))
        self.last_child = <int*> malloc((cells + 1) * sizeof(int))
        if not (self.terms and self.probs and self.uses and self.last_child):
            raise MemoryError
        # No fact has the number 0, so this only takes out needless gates.
        return self.given(self.terms, 0, True, 0) if self.read(False, 0) else GAVE_UP
