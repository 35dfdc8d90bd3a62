"""The projection of one node's values v onto the simplex, which is max(v − θ, 0) for a threshold θ."""

from libc.math cimport fabs


cdef inline double _positive(double x) noexcept:
    """max(x, 0), in a form that no compiler turns into a branch."""
    return 0.5 * (x + fabs(x))


cdef inline (double, double) _falling(double a, double b) noexcept:
    return max(a, b), min(b, a)


cdef inline double _threshold_of_six(const double[::1] v) except? -1:
    """``_threshold`` by a sorting network, which has no branch to mispredict."""
    cdef double a, b, c, d, e, f
    a, f = _falling(v[0], v[5])
    b, d = _falling(v[1], v[3])
    c, e = _falling(v[2], v[4])
    b, c = _falling(b, c)
    d, e = _falling(d, e)
    a, d = _falling(a, d)
    c, f = _falling(c, f)
    a, b = _falling(a, b)
    c, d = _falling(c, d)
    e, f = _falling(e, f)
    b, c = _falling(b, c)
    d, e = _falling(d, e)
    a -= 1
    b += a
    c += b
    d += c
    e += d
    return max(max(max(a, b * 0.5), max(c * (1.0 / 3), d * 0.25)), max(e * 0.2, (e + f) * (1.0 / 6)))


cdef inline double _threshold(const double[::1] v, Py_ssize_t count) except? -1:
    """θ such that max(v − θ, 0) sums to 1. It is the largest, over j, of (the j largest values' sum − 1)/j."""
    cdef double total = 0, highest = v[0], threshold
    cdef Py_ssize_t i, above = count, before = 0
    for i in range(count):
        total += v[i]
        highest = max(highest, v[i])
    threshold = max(highest - 1, (total - 1) / count)
    while 0 < above != before:  # Newton's method, which drops at least one phase each time until it ends
        before, above, total = above, 0, 0
        for i in range(count):
            above += v[i] > threshold
            total += (v[i] > threshold) * v[i]
        threshold = max(threshold, (total - 1) / max(above, 1))
    return threshold
