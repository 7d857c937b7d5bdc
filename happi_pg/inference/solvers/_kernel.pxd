# What other compiled modules may call.

cdef double easy_probability(const unsigned char* data, Py_ssize_t size) except -2
