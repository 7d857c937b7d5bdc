# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Reads answers from the rows of a binary COPY as they arrive; see streaming.py.

A row is a count of its fields in two bytes, and then each field as a length in four bytes and that many bytes. The
length of a NULL is -1. Numbers are big-endian. A row's first fields are the answer's columns, which are its *key*.
The rest are its probability and its packed derivations if the rows are grouped, and otherwise one derivation's pieces.
"""

from cpython.bytes cimport PyBytes_FromObject, PyBytes_FromStringAndSize
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy

from happi_pg.inference.solvers._kernel cimport easy_probability

from array import array

ctypedef const unsigned char* Bytes

# How a column's fields become Python's values.
cdef enum:
    AS_INTEGER, AS_FLOAT, AS_TEXT, AS_BYTES
INTEGER, FLOAT, TEXT, BYTES = AS_INTEGER, AS_FLOAT, AS_TEXT, AS_BYTES

cdef enum:
    # The signature, the flags and the length of an empty extension, which come before the first row.
    HEADER = 19
    CELL = 16
    # Python gets to see a Ctrl+C after this many rows or answers.
    BATCH = 8192
    RECENT_TEXTS = 1 << 16

cdef Bytes END = b"\0\0\0\0\0\0\0\0\xbf\xf0\0\0\0\0\0\0"


cdef inline int32_t int32_at(Bytes data) noexcept:
    return <int32_t> (<uint32_t> data[0] << 24 | data[1] << 16 | data[2] << 8 | data[3])


cdef inline uint64_t uint64_at(Bytes data) noexcept:
    return <uint64_t> <uint32_t> int32_at(data) << 32 | <uint32_t> int32_at(data + 4)


cdef inline double as_double(uint64_t bits) noexcept:
    cdef double number
    memcpy(&number, &bits, 8)
    return number


cdef inline uint64_t hash_of(Bytes data, Py_ssize_t size) noexcept:
    cdef uint64_t state = size, word = 0
    while size >= 8:
        memcpy(&word, data, 8)
        state = (state ^ word) * 0x9E3779B97F4A7C15ULL
        state ^= state >> 32
        data += 8
        size -= 8
    word = 0
    memcpy(&word, data, size)
    state = (state ^ word) * 0x9E3779B97F4A7C15ULL
    state = (state ^ state >> 32) * 0x9E3779B97F4A7C15ULL
    return state ^ state >> 32


cdef struct Buffer:
    unsigned char* data
    Py_ssize_t size
    Py_ssize_t capacity


cdef unsigned char* extended(Buffer* buffer, Py_ssize_t size) except NULL:
    """Returns the place of `size` more bytes. The buffer may move."""
    cdef unsigned char* moved
    if buffer.size + size >= buffer.capacity:
        moved = <unsigned char*> realloc(buffer.data, 2 * (buffer.size + size) + 4096)
        if not moved:
            raise MemoryError
        buffer.data, buffer.capacity = moved, 2 * (buffer.size + size) + 4096
    buffer.size += size
    return buffer.data + buffer.size - size


# The offsets are in one buffer. streaming.py gives up long before they could overflow.
cdef struct Group:
    uint32_t key
    uint32_t key_size
    uint32_t last_derivation
    # Of all its derivations, each with its END.
    uint32_t packed_size


# Its cells follow it in the buffer.
cdef struct Derivation:
    uint32_t previous
    uint32_t size


cdef struct Slot:
    uint32_t hash
    # From 1, so that 0 is an empty slot.
    uint32_t group


cdef class Reader:
    """Solves the easy answers, and sets the others aside. Nothing may take long while the connection is busy."""

    # A list for each column, and for each answer whether it is kept: whether it is easy and reaches the threshold.
    cdef readonly list values
    cdef readonly bytearray are_kept
    # Pairs of an answer's position and its packed derivations.
    cdef readonly list hard
    cdef readonly Py_ssize_t row_count
    cdef bytes kinds
    cdef bint is_grouped, tries_kernel
    cdef double threshold
    cdef Buffer probs, packed
    cdef Py_ssize_t hard_bytes
    # Keys and derivations, the groups in the order of their first rows, and a hash table of those by key.
    cdef Buffer held, groups
    cdef Slot* slots
    cdef Py_ssize_t slot_count, group_count, solved_count
    # Equal texts share one object, as long as they stay in this cache.
    cdef list recent_texts, recent_fields

    def __init__(self, kinds, is_grouped, threshold, tries_kernel):
        self.kinds, self.is_grouped, self.threshold, self.tries_kernel = bytes(kinds), is_grouped, threshold, tries_kernel
        self.values, self.are_kept, self.hard = [[] for _ in self.kinds], bytearray(), []
        self.recent_texts, self.recent_fields = [None] * RECENT_TEXTS, [b""] * RECENT_TEXTS

    def __dealloc__(self):
        free(self.probs.data)
        free(self.packed.data)
        free(self.held.data)
        free(self.groups.data)
        free(self.slots)

    @property
    def held_bytes(self):
        return self.held.size + self.groups.size + self.slot_count * sizeof(Slot) + self.hard_bytes

    def read(self, next_row):
        """Takes some of the rows that have come. Returns libpq's last size: 0 to wait for more, and -1 at the end."""
        cdef bytes row
        cdef Py_ssize_t size = 0, start
        for _ in range(BATCH):
            size, view = next_row(1)
            if size <= 0:
                break
            row, start = PyBytes_FromObject(view), 0 if self.row_count else HEADER
            # After the last row comes just a count of -1.
            if size > start + 2:
                self.take(<Bytes> row + start + 2, <Bytes> row + size)
                self.row_count += 1
            if size > 1 << 16:
                break
        return size

    cdef take(self, Bytes key, Bytes end):
        cdef Bytes rest = key
        for _ in range(len(self.kinds)):
            rest += 4 + max(int32_at(rest), 0)
        if not self.is_grouped:
            self.hold(self.group_of(key, rest - key), rest, end)
            return
        self.add_values(key)
        if int32_at(rest) == 8:
            self.add(as_double(uint64_at(rest + 4)))
        else:
            self.solve(rest + 8, max(int32_at(rest + 4), 0))

    cdef Group* group_of(self, Bytes key, Py_ssize_t size) except NULL:
        if 2 * self.group_count >= self.slot_count:
            self.grow_slots()
        cdef uint32_t hashed = <uint32_t> hash_of(key, size)
        cdef Py_ssize_t place = hashed & (self.slot_count - 1)
        cdef Group* group
        while self.slots[place].group:
            if self.slots[place].hash == hashed:
                group = <Group*> self.groups.data + self.slots[place].group - 1
                if group.key_size == size and memcmp(self.held.data + group.key, key, size) == 0:
                    return group
            place = (place + 1) & (self.slot_count - 1)
        group = <Group*> extended(&self.groups, sizeof(Group))
        group.key, group.key_size, group.last_derivation, group.packed_size = self.held.size, size, 0, 0
        memcpy(extended(&self.held, size), key, size)
        # Now, while the server is still at work.
        self.add_values(key)
        self.group_count += 1
        self.slots[place].hash, self.slots[place].group = hashed, self.group_count
        return group

    cdef grow_slots(self):
        cdef Py_ssize_t count = max(1024, 2 * self.slot_count), old, place
        cdef Slot* slots = <Slot*> calloc(count, sizeof(Slot))
        if not slots:
            raise MemoryError
        for old in range(self.slot_count):
            if self.slots[old].group:
                place = self.slots[old].hash & (count - 1)
                while slots[place].group:
                    place = (place + 1) & (count - 1)
                slots[place] = self.slots[old]
        free(self.slots)
        self.slots, self.slot_count = slots, count

    cdef hold(self, Group* group, Bytes pieces, Bytes end):
        cdef Py_ssize_t start = self.held.size, length
        cdef Derivation derivation = Derivation(group.last_derivation, 0)
        extended(&self.held, sizeof(Derivation))
        while pieces < end:
            length = int32_at(pieces)
            if length < 0:
                # A NULL makes the whole derivation NULL in SQL too, and string_agg skips it.
                self.held.size = start
                return
            memcpy(extended(&self.held, length), pieces + 4, length)
            derivation.size += length
            pieces += 4 + length
        memcpy(self.held.data + start, &derivation, sizeof(Derivation))
        group.last_derivation = start
        group.packed_size += derivation.size + CELL

    def solve_some(self):
        """After the last row. Returns whether any answers are left."""
        cdef Group* group
        cdef Py_ssize_t work = 0
        while self.solved_count < self.group_count and work < BATCH * 4 * CELL:
            group = <Group*> self.groups.data + self.solved_count
            self.solved_count += 1
            work += group.packed_size
            self.solve(self.packed_derivations(group), group.packed_size)
        return self.solved_count < self.group_count

    def probabilities(self):
        """0 for a hard answer."""
        return array("d", PyBytes_FromStringAndSize(<const char*> self.probs.data, self.probs.size))

    cdef Bytes packed_derivations(self, Group* group) except NULL:
        """In the order in which they came. The next call overwrites them."""
        self.packed.size = 0
        cdef unsigned char* place = extended(&self.packed, group.packed_size) + group.packed_size
        cdef Derivation derivation
        cdef uint32_t offset = group.last_derivation
        while offset:
            memcpy(&derivation, self.held.data + offset, sizeof(Derivation))
            place -= derivation.size + CELL
            memcpy(place, self.held.data + offset + sizeof(Derivation), derivation.size)
            memcpy(place + derivation.size, END, CELL)
            offset = derivation.previous
        return place

    cdef solve(self, Bytes derivations, Py_ssize_t size):
        cdef double prob = easy_probability(derivations, size) if self.tries_kernel else -1
        if prob < 0:
            self.hard.append((len(self.are_kept), PyBytes_FromStringAndSize(<const char*> derivations, size)))
            self.hard_bytes += size
        self.add(max(prob, 0))

    cdef add(self, double prob):
        memcpy(extended(&self.probs, sizeof(double)), &prob, sizeof(double))
        self.are_kept.append(prob > 0 and prob >= self.threshold)

    cdef add_values(self, Bytes key):
        cdef Py_ssize_t column, size
        for column in range(len(self.kinds)):
            size = int32_at(key)
            (<list> self.values[column]).append(self.value(self.kinds[column], key + 4, size) if size >= 0 else None)
            key += 4 + max(size, 0)

    cdef object value(self, int kind, Bytes field, Py_ssize_t size):
        if kind == AS_TEXT:
            return self.text(field, size)
        if kind == AS_FLOAT:
            return as_double(uint64_at(field))
        if kind == AS_BYTES:
            return PyBytes_FromStringAndSize(<const char*> field, size)
        if size == 8:
            return <int64_t> uint64_at(field)
        return int32_at(field) if size == 4 else <short> (field[0] << 8 | field[1])

    cdef object text(self, Bytes field, Py_ssize_t size):
        cdef Py_ssize_t place = hash_of(field, size) & (RECENT_TEXTS - 1)
        cdef bytes known = <bytes> self.recent_fields[place]
        if size == 0 or len(known) != size or memcmp(<Bytes> known, field, size) != 0:
            self.recent_texts[place] = PyUnicode_DecodeUTF8(<const char*> field, size, NULL)
            self.recent_fields[place] = PyBytes_FromStringAndSize(<const char*> field, size)
        return self.recent_texts[place]
