"""Copies from and to scattered places. For short arrays they are several times quicker than NumPy's."""

from cython cimport floating


def gather(const floating[::1] whole, const Py_ssize_t[::1] places, floating[::1] values):
    cdef Py_ssize_t k
    for k in range(places.shape[0]):
        values[k] = whole[places[k]]


def scatter(floating[::1] whole, const Py_ssize_t[::1] places, const floating[::1] values):
    cdef Py_ssize_t k
    for k in range(places.shape[0]):
        whole[places[k]] = values[k]
