"""The Python interface of the tile kernels, whose headers say what each does."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libcpp.vector cimport vector

from . cimport kernels
from .kernels cimport Array

import numpy as np

HAS_THREADS = kernels.HAS_THREADS
FIRST_BLOCK = kernels.FIRST_BLOCK


def runs_avx2():
    return kernels.runs_avx2()


def runs_avx512():
    return kernels.runs_avx512()


def tile_sides(int dim, bint single):
    return [kernels.tile_side(dim, single, axis) for axis in range(dim)]


def aligned(shape, dtype):
    """An empty array whose vectors each lie in one cache line."""
    cdef Py_ssize_t size = np.dtype(dtype).itemsize
    for side in shape:
        size *= side
    room = np.empty(size + 64, dtype=np.uint8)
    return np.ndarray(shape, dtype, room, (64 - <size_t>_bytes(room).data % 64) % 64)


cdef Array _bytes(array) except *:
    """The caller keeps the array alive."""
    cdef Py_buffer view
    cdef Array result
    result.data, result.bytes = NULL, 0
    if array is not None:
        PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
        result.data, result.bytes = view.buf, view.len
        PyBuffer_Release(&view)
    return result


cdef Array _of(array, dtype) except *:
    if array is not None and array.dtype != dtype:
        raise TypeError(f"a tile kernel needs {dtype}, and not {array.dtype}")
    return _bytes(array)


cdef object BITS = np.dtype(np.uint8), INT = np.dtype(np.int32), INDEX = np.dtype(np.intp), DOUBLE = np.dtype(float)


cdef object _copied(Array items, dtype):
    return np.array(<unsigned char[:items.bytes]>items.data).view(dtype) if items.bytes else np.zeros(0, dtype)


cdef kernels.TableView _view(nodes, table) except *:
    cdef kernels.TableView view
    view.node, view.row, view.start = _of(nodes, INT), _of(table.row, INT), _of(table.start, INT)
    view.phase, view.value = _of(table.phase, INT), _of(table.value, DOUBLE)
    return view


cdef class Grid:
    cdef kernels.Grid grid
    cdef object arrays
    cdef readonly object dtype
    cdef readonly int lanes

    def __init__(self, count, wraps, int phases, kind, rows, mass, unknowns):
        self.arrays, self.dtype, self.lanes = (kind, rows, mass, unknowns), rows.dtype, rows.shape[3]
        self.grid.dim, self.grid.phases = len(count), phases
        self.grid.single = rows.dtype == np.float32
        for axis in range(len(count)):
            self.grid.count[axis], self.grid.wraps[axis] = count[axis], wraps[axis]
        self.grid.kind, self.grid.rows = _of(kind, INT), self.vectors(rows)
        self.grid.mass, self.grid.unknowns = _of(mass, DOUBLE), _of(unknowns, np.uint32)

    cdef Array vectors(self, array) except *:
        cdef Array result = _of(array, self.dtype)
        if <size_t>result.data % 64 and result.bytes:
            raise ValueError("a tile kernel needs aligned vectors")
        return result

    def use_threads(self, int threads):
        self.grid.threads = threads

    def list_table(self, nodes, table):
        cdef Layout result = Layout(self)
        kernels.list_table(result.layout, self.grid, _view(nodes, table))
        return result


cdef class Layout:
    cdef kernels.Layout layout
    cdef Grid grid

    def __init__(self, Grid grid not None):
        self.grid = grid

    @property
    def tiles(self):
        """For each tile that is not pure: its number, kind, first block and count of blocks."""
        return _copied(kernels.array_of(self.layout.tile_store), INT).reshape(-1, 4)

    @property
    def phases(self):
        """Of each block."""
        return _copied(kernels.array_of(self.layout.phase_store), INT)

    def new_field(self):
        return aligned((2, self.layout.phase_store.size(), self.grid.lanes), self.grid.dtype)

    def new_by_tile(self):
        return aligned((2, self.layout.tile_store.size(), self.grid.lanes), self.grid.dtype)

    # listing.hpp

    def extents(self, field, double spreading):
        result = np.empty(self.layout.phase_store.size(), BITS)
        kernels.find_extents(self.layout, self.grid.vectors(field), spreading, _bytes(result))
        return result

    def list_near(self, extents, Layout other, other_extents, addresses, phases):
        cdef Layout result = Layout(self.grid)
        cdef kernels.Support main, second
        main.layout, main.extents = &self.layout, _of(extents, BITS)
        if other is not None:
            second.layout, second.extents = &other.layout, _of(other_extents, BITS)
        kernels.list_near(result.layout, main, second, _of(addresses, INT), _of(phases, INT))
        return result

    def is_cramped(self, field, double spreading):
        return kernels.is_cramped(self.layout, self.grid.vectors(field), spreading)

    def phases_at(self, addresses, extents=None):
        cdef vector[int] pairs = kernels.phases_at(self.layout, _of(addresses, INT), _of(extents, BITS))
        return _copied(kernels.array_of(pairs), INT).reshape(-1, 2)

    def places(self, addresses, pairs, bint to_write):
        result = np.empty(len(pairs), INDEX)
        kernels.find_places(self.layout, _of(addresses, INT), _of(pairs, INT), to_write, _bytes(result))
        return result

    # fields.hpp

    def read_table(self, nodes, table):
        field = self.new_field()
        kernels.read_table(self.layout, _view(nodes, table), _bytes(field))
        return field

    def write_labels(self, field, nodes, labels):
        kernels.write_labels(self.layout, self.grid.vectors(field), _of(nodes, INT), _of(labels, INT))

    def write_entries(self, field, nodes, table):
        cdef Array phases = _of(table.phase, INT), values = _of(table.value, DOUBLE)
        kernels.write_entries(self.layout, self.grid.vectors(field), _view(nodes, table), phases, values)

    def resampled(self, Layout origin not None, source):
        field = self.new_field()
        kernels.resample(origin.layout, self.grid.vectors(source), self.layout, _bytes(field))
        return field

    def extrapolate(self, present, field, double factor, bint feasible):
        kernels.extrapolate(self.layout, self.grid.vectors(present), self.grid.vectors(field), factor, feasible)

    def round_off(self, field):
        kernels.round_off(self.layout, self.grid.vectors(field))

    # sweeps.hpp and certificate.hpp

    def pulls(self, anchor, double pull, double junction_drag):
        result = self.new_by_tile()
        kernels.find_pull(self.layout, self.grid.vectors(anchor), pull, junction_drag, _bytes(result))
        return result

    def sweep(self, given, drive, double omega, field, int colour):
        cdef kernels.Terms terms
        terms.anchor, terms.pull = self.grid.vectors(given.anchor), self.grid.vectors(given.pull)
        terms.load, terms.proximal = self.grid.vectors(given.load), self.grid.vectors(given.proximal)
        terms.aside = self.grid.vectors(given.aside)
        terms.first_pair, terms.pairs = _of(given.first_pair, INDEX), _of(given.pairs, DOUBLE)
        terms.drive, terms.concavity, terms.omega = _of(drive, DOUBLE), given.concavity, omega
        terms.pairs_are_tensions = given.pairs_are_tensions
        return kernels.sweep(self.layout, terms, self.grid.vectors(field), colour)

    def check(self, field, anchor, drive, double pull, double concavity, double junction_drag):
        cdef kernels.Programme step
        step.anchor, step.drive = self.grid.vectors(anchor), _of(drive, DOUBLE)
        step.pull, step.concavity, step.junction_drag = pull, concavity, junction_drag
        return kernels.check(self.layout, step, self.grid.vectors(field))

    # volumes.hpp

    def pure_volumes(self):
        result = np.empty(self.grid.grid.phases)
        kernels.pure_volumes(self.layout, _bytes(result))
        return result

    def mixed_volumes(self, field):
        result = np.empty(self.grid.grid.phases)
        kernels.mixed_volumes(self.layout, self.grid.vectors(field), _bytes(result))
        return result

    def pairs(self, bint ordered):
        """Where each tile's pairs start, and their two phases."""
        first = np.empty(self.layout.tile_store.size(), INDEX)
        pairs = np.empty((kernels.count_pairs(self.layout, ordered, _bytes(first)), 2), INT)
        kernels.list_pairs(self.layout, ordered, _bytes(first), _bytes(pairs))
        return first, pairs

    def pair_responses(self, field, pull, double concavity, first, Py_ssize_t count):
        result = np.empty(count)
        cdef Array u = self.grid.vectors(field), pulls = self.grid.vectors(pull)
        kernels.pair_responses(self.layout, u, pulls, concavity, _of(first, INDEX), _bytes(result))
        return result

    def shift(self, field, lam):
        kernels.shift(self.layout, self.grid.vectors(field), _of(lam, DOUBLE))
