# The distribution of a sum of independent parts, by convolution in an array.

# Smaller numbers become denormal, and are a hundred times slower to work with.
cdef double NEGLIGIBLE = 1e-305


@cython.final
cdef class Totals:
    """The probability of each total up to the largest, which stands for all beyond it too."""

    cdef double* probs
    cdef double* coming
    cdef Py_ssize_t largest, first, last, coming_last

    def __cinit__(self, Py_ssize_t largest):
        self.probs, self.coming = <double*> zeroed(largest, sizeof(double)), <double*> zeroed(largest, sizeof(double))
        self.probs[0], self.largest = 1.0, largest

    def __dealloc__(self):
        free(self.probs)
        free(self.coming)

    cdef void add_value(self, Py_ssize_t step, double prob) noexcept:
        """Convolves with one possible value of the next part. `advance` follows once all its values are added."""
        cdef Py_ssize_t total, within = min(self.last, self.largest - step)
        cdef double* coming = self.coming + step
        cdef const double* probs = self.probs
        for total in range(self.first, within + 1):
            coming[total] += prob * probs[total]
        for total in range(max(self.first, within + 1), self.last + 1):
            self.coming[self.largest] += prob * probs[total]
        self.coming_last = max(self.coming_last, min(self.last + step, self.largest))

    cdef void add_first_value(self, Py_ssize_t total, double prob) noexcept:
        """Adds the worlds in which the next part is the first to have a value."""
        if prob >= NEGLIGIBLE:
            self.coming[total] += prob
            self.first, self.coming_last = min(self.first, total), max(self.coming_last, total)

    cdef void advance(self) noexcept:
        memset(self.probs + self.first, 0, (self.last - self.first + 1) * sizeof(double))
        self.probs, self.coming = self.coming, self.probs
        self.last, self.coming_last = self.coming_last, 0
        while self.first < self.last and self.probs[self.first] < NEGLIGIBLE:
            self.probs[self.first] = 0.0
            self.first += 1
        while self.first < self.last and self.probs[self.last] < NEGLIGIBLE:
            self.probs[self.last] = 0.0
            self.last -= 1

    cdef list listed(self):
        return [self.probs[total] for total in range(self.last + 1)]
