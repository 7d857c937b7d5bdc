# Proven bounds for derivations without conditions, in about linear time.
#
# Both follow from Harris's inequality: clauses of independent facts are positively correlated. So the
# probability is at most what it would be if the clauses were independent. And given that no earlier clause
# holds, clause A holds with probability at least P(A) · Π (1 − P(B | A)) over the earlier clauses B that
# overlap it (Boppana and Spencer's step in proving Janson's inequality).
#
# Mutually exclusive facts are negatively correlated. So the lower bound uses only one fact from each block. The
# upper bound replaces each fact by an independent event that it implies, whose probability is the fact's own given
# that the earlier facts of its block have failed.

# A clause that its predecessors all but imply adds little to the lower bound and much to its cost.
cdef double LEAST_USEFUL_SHARE = 0.05
cdef int MOST_NEIGHBOURS = 40


cdef struct Weighted:
    double weight
    int clause
    # The last clause that counted this one as a neighbour.
    int seen_by


cdef int heaviest_first(const void* first, const void* second) noexcept nogil:
    cdef double a = (<const Weighted*> first).weight, b = (<const Weighted*> second).weight
    return (a < b) - (a > b)


@cython.final
cdef class Bounder(Clauses):
    cdef Weighted* order
    # The clauses taken so far that have a fact form a chain of slots, from its `use_counts`.
    cdef int* earlier
    cdef double* chances

    def __dealloc__(self):
        free(self.order)
        free(self.earlier)
        free(self.chances)

    cdef inline double product(self, const double* probs, int clause) noexcept:
        cdef double product = 1.0
        cdef int at
        for at in range(clause * self.width, (clause + 1) * self.width):
            product *= probs[self.rows[at]]
        return product

    cdef double upper(self, int clauses) except -2:
        cdef double independent = 0.0, total = 0.0, left
        cdef int fact, clause
        cdef double* chances = <double*> zeroed(self.count, sizeof(double))
        self.chances = chances
        chances[0] = 1.0
        for fact in range(1, self.count + 1):
            if self.unit[fact] != fact:
                left = 1.0 - chances[self.unit[fact]]
                chances[fact] = self.probs[fact] / left if left > self.probs[fact] else 1.0
                chances[self.unit[fact]] += self.probs[fact]
            elif self.kinds[fact] != BLOCK:
                chances[fact] = self.probs[fact]
        for clause in range(clauses):
            total += self.product(self.probs, clause)
            independent += self.product(chances, clause) * (1.0 - independent)
        return min(total, independent)

    cdef double lower(self, int clauses, double high) except -2:
        cdef int width = self.width, place, at, fact
        cdef double low = 0.0, share
        cdef const int* row
        self.order = <Weighted*> zeroed(clauses, sizeof(Weighted))
        self.earlier = <int*> zeroed(clauses * width, sizeof(int))
        for place in range(clauses):
            self.order[place] = Weighted(self.product(self.probs, place), place, -1)
        qsort(self.order, clauses, sizeof(Weighted), heaviest_first)
        # For each unit, the one fact of it that may be used.
        memset(self.scratch, 0, (self.count + 1) * sizeof(int))
        for place in range(clauses):
            share = self.share(place)
            if share < LEAST_USEFUL_SHARE:
                continue
            low += self.order[place].weight * share * (1.0 - low)
            if high - low <= 1e-15 * low:
                break
            row = self.rows + self.order[place].clause * width
            for at in range(width):
                fact = row[at]
                if fact:
                    self.scratch[self.unit[fact]] = fact
                    self.earlier[place * width + at] = self.use_counts[fact]
                    self.use_counts[fact] = place * width + at + 1
        return min(low, high)

    cdef double share(self, int place) noexcept:
        """Returns a lower bound on the chance that no earlier clause holds, given that this one does. 0 means to skip
        the clause.
        """
        cdef int width = self.width, neighbours = 0, at, link, other
        cdef const int* row = self.rows + self.order[place].clause * width
        cdef double share = 1.0
        for at in range(width):
            if self.scratch[self.unit[row[at]]] not in (0, row[at]):
                return 0.0
            link = self.use_counts[row[at]]
            while link:
                other, link = (link - 1) // width, self.earlier[link - 1]
                if self.order[other].seen_by != place:
                    self.order[other].seen_by = place
                    neighbours += 1
                    share *= 1.0 - self.conditional_weight(self.rows + self.order[other].clause * width, row)
                    if share < LEAST_USEFUL_SHARE or neighbours > MOST_NEIGHBOURS:
                        return 0.0
        return share

    cdef inline double conditional_weight(self, const int* clause, const int* given) noexcept:
        """Returns P(clause | given): the product of the clause's facts that `given` lacks."""
        cdef double product = 1.0
        cdef int at, place = 0
        for at in range(self.width):
            while place < self.width - 1 and given[place] > clause[at]:
                place += 1
            if given[place] != clause[at]:
                product *= self.probs[clause[at]]
        return product
