# Turns the state of the aggregate happi_prob into packed derivations; server/aggregate_state.py has its layout.

cdef int INT8 = 20
cdef int FLOAT8 = 701
cdef int HEADER = 20
cdef int ELEMENT = 12


cdef inline int int_at(const unsigned char* data) noexcept:
    return <int> (<unsigned int> data[0] << 24 | data[1] << 16 | data[2] << 8 | data[3])


cdef inline Py_ssize_t length_of(const unsigned char* array, Py_ssize_t room, int element_type) noexcept:
    """Of an array of one dimension without NULLs, or else -1. A type of 0 is any."""
    if room < HEADER or int_at(array) != 1 or int_at(array + 4) or element_type not in (0, int_at(array + 8)):
        return -1
    return int_at(array + 12)


cdef Py_ssize_t pack_rows(const unsigned char* state, Py_ssize_t size, unsigned char* packed) noexcept:
    """Returns the number of bytes, which is less than `size`, or -1 for anything unusual."""
    cdef const unsigned char* end = state + size
    cdef const unsigned char* ids
    cdef const unsigned char* probs
    cdef Py_ssize_t rows = length_of(state, size, 0), filled = 0, facts, at, array_size
    state += HEADER
    for _ in range(rows):
        ids = state + 4 + HEADER + 4
        if ids > end or length_of(state + 4, HEADER, 0) != 2:
            return -1
        facts = length_of(ids, end - ids, INT8)
        array_size = HEADER + ELEMENT * facts
        if facts < 0 or 2 * array_size + 4 > end - ids or int_at(ids - 4) != array_size:
            return -1
        probs = ids + array_size + 4
        if length_of(probs, HEADER, FLOAT8) != facts:
            return -1
        for at in range(facts):
            memcpy(packed + filled, ids + HEADER + at * ELEMENT + 4, 8)
            memcpy(packed + filled + 8, probs + HEADER + at * ELEMENT + 4, 8)
            if not 0 <= prob_at(packed + filled) <= 1:
                return -1
            filled += CELL
        memcpy(packed + filled, b"\0\0\0\0\0\0\0\0\xbf\xf0\0\0\0\0\0\0", CELL)
        filled += CELL
        state = probs + array_size
    return filled if rows > 0 else -1
