"""Smooth and differentiate values that are given at every node."""

import numpy as np


cdef class Calculus:
    """These operators take values at a rank's nodes and ghosts. The caller fills in the ghosts of their results.

    ``gradient_weights`` has shape (n_coordinates, n_entries), with a column for each entry of the stencil. The gradient
    at a node is the sum, over its neighbours, of that column times the difference to the neighbour.
    """

    cdef const int[::1] pattern
    cdef const int[::1] first
    cdef const int[::1] offset
    cdef const double[::1] weight
    cdef const double[::1] jacobi_step
    cdef const double[:, ::1] gradient_weights

    def __init__(self, stencil, gradient_weights):
        self.pattern = stencil.pattern
        self.first = stencil.first
        self.offset = stencil.offset
        self.weight = stencil.weight
        self.jacobi_step = 1 / np.where(stencil.diagonal > 0, stencil.diagonal, np.inf)
        self.gradient_weights = gradient_weights

    def smooth(self, const double[::1] x, double damping):
        """Return x after a damped Jacobi sweep for the Laplacian."""
        result = np.zeros(x.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t node, k
        cdef int pattern
        cdef double total
        for node in range(self.pattern.shape[0]):
            pattern = self.pattern[node]
            total = 0
            for k in range(self.first[pattern], self.first[pattern + 1]):
                total += self.weight[k] * (x[node + self.offset[k]] - x[node])
            out[node] = x[node] - damping * self.jacobi_step[pattern] * total
        return result

    def gradient(self, const double[::1] x):
        """Return ∇x, with a row for each coordinate."""
        result = np.zeros((self.gradient_weights.shape[0], x.shape[0]))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t axis, node, k
        cdef int pattern
        cdef double total
        for axis in range(out.shape[0]):
            for node in range(self.pattern.shape[0]):
                pattern = self.pattern[node]
                total = 0
                for k in range(self.first[pattern], self.first[pattern + 1]):
                    total += self.gradient_weights[axis, k] * (x[node + self.offset[k]] - x[node])
                out[axis, node] = total
        return result

    def tangential_divergence(self, const double[:, ::1] vectors):
        """Return div v − n·∇v·n, where n is the direction of v, or 0 where v vanishes. v has a row for each axis."""
        result = np.zeros(vectors.shape[1])
        cdef double[::1] out = result
        cdef Py_ssize_t axis, node, k
        cdef int pattern
        cdef double squared_length, difference, divergence, normal_part, weight_along, difference_along
        for node in range(self.pattern.shape[0]):
            squared_length = 0
            for axis in range(vectors.shape[0]):
                squared_length += vectors[axis, node] * vectors[axis, node]
            if squared_length == 0:
                continue

            pattern = self.pattern[node]
            divergence = 0
            normal_part = 0
            for k in range(self.first[pattern], self.first[pattern + 1]):
                weight_along = 0
                difference_along = 0
                for axis in range(vectors.shape[0]):
                    difference = vectors[axis, node + self.offset[k]] - vectors[axis, node]
                    divergence += self.gradient_weights[axis, k] * difference
                    weight_along += self.gradient_weights[axis, k] * vectors[axis, node]
                    difference_along += difference * vectors[axis, node]
                normal_part += weight_along * difference_along
            out[node] = divergence - normal_part / squared_length
        return result
