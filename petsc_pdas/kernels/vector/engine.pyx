"""This is the Python interface of the vector engine's kernels. The headers have the details.

``layout.hpp`` defines the words. A field has shape (n_groups, n_blocks, n_lanes). Nothing here is collective.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libcpp cimport bool as cpp_bool
from libcpp.vector cimport vector

from ..solver.terms cimport LinearTerm
from . cimport kernels
from .kernels cimport Array

import numpy as np

HAS_THREADS = kernels.HAS_THREADS

cdef enum:
    CACHE_LINE = 64  # bytes

cdef object BITS = np.dtype(np.uint32)
cdef object INT = np.dtype(np.int32)
cdef object INDEX = np.dtype(np.intp)
cdef object DOUBLE = np.dtype(float)


def supports_avx2():
    """Tell whether this machine can run the AVX2 kernels."""
    return kernels.supports_avx2()


def supports_avx512():
    """Tell whether this machine can run the AVX-512 kernels."""
    return kernels.supports_avx512()


def brick_sides(int dim, bint single):
    """Return the number of a brick's nodes along each axis, in single or in double precision."""
    return [kernels.brick_side(dim, single, axis) for axis in range(dim)]


def empty_aligned(shape, dtype):
    """Return an uninitialised array whose vectors each lie in one cache line."""
    cdef Py_ssize_t n_bytes = np.dtype(dtype).itemsize
    for side in shape:
        n_bytes *= side
    storage = np.empty(n_bytes + CACHE_LINE, dtype=np.uint8)
    cdef size_t misalignment = <size_t>_view_bytes(storage).data % CACHE_LINE
    return np.ndarray(shape, dtype, storage, (CACHE_LINE - misalignment) % CACHE_LINE)


cdef Array _view_bytes(array) except *:
    """View a contiguous array, or None as an empty one. The caller must keep the array alive."""
    cdef Py_buffer view
    cdef Array result
    result.data = NULL
    result.bytes = 0
    if array is not None:
        PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
        result.data = view.buf
        result.bytes = view.len
        PyBuffer_Release(&view)
    return result


cdef Array _view(array, dtype) except *:
    """View an array as ``_view_bytes`` does, but raise unless it has this type."""
    if array is not None and array.dtype != dtype:
        raise TypeError(f"a tile kernel needs {dtype}, and not {array.dtype}")
    return _view_bytes(array)


cdef object _copy_to_numpy(Array items, dtype):
    if not items.bytes:
        return np.zeros(0, dtype)
    return np.array(<unsigned char[:items.bytes]>items.data).view(dtype)


cdef kernels.TableView _view_table(table) except *:
    cdef kernels.TableView view
    view.row = _view(table.row, INT)
    view.start = _view(table.start, INT)
    view.phase = _view(table.phase, INT)
    view.value = _view(table.value, DOUBLE)
    return view


cdef kernels.Nodal _view_nodal(values) except *:
    """View None, an array by node, or ``TileValues``."""
    cdef kernels.Nodal result
    cdef Layout layout
    if values is None or isinstance(values, np.ndarray):
        result.by_node = _view(values, DOUBLE)
    else:
        layout = values.layout
        result.layout = &layout.layout
        result.by_tile = layout.grid.view_vectors(values.vectors)
    return result


cdef kernels.Pairs _view_pairs(pairs) except *:
    """View None or ``TilePairs``."""
    cdef kernels.Pairs result
    if pairs is not None:
        result.first = _view(pairs.first, INDEX)
        result.values = _view(pairs.values, DOUBLE)
    return result


cdef cpp_bool _call_gradient(void *term, int node, int phase, double u_old, double *result) except False:
    result[0] = (<LinearTerm>term).gradient(node, phase, u_old)
    return True


cdef cpp_bool _call_lower_bound(void *term, int node, double *result) except False:
    result[0] = (<LinearTerm>term).gradient_lower_bound(node)
    return True


cdef class Grid:
    """A grid presents a rank's tiles, which a ``Cut`` describes, to the kernels."""

    cdef kernels.Grid grid
    cdef object cut  # It owns the arrays that the grid points into.
    cdef readonly object dtype

    def __init__(self, cut, int phases):
        cdef kernels.Grid *grid = &self.grid
        self.cut = cut
        self.dtype = cut.rows.dtype

        grid.dim = cut.dim
        grid.phases = phases
        grid.chunk_size = cut.chunk_size
        grid.groups = cut.rows.shape[1]
        grid.lanes = cut.rows.shape[3]
        grid.single = self.dtype == np.float32

        grid.kind = _view(cut.kind, INT)
        grid.node = _view(cut.node, INT)
        grid.unknowns = _view(cut.unknowns, BITS)
        grid.border_start = _view(cut.border_start, INT)
        grid.borders = _view(cut.borders, INT)
        grid.rows = self.view_vectors(cut.rows)
        grid.weights = self.view_vectors(cut.weights)
        grid.mass = _view(cut.mass, DOUBLE)
        grid.colour_start = _view(cut.colour_start, INT)
        grid.stage_colours = _view(cut.stage_colours, INT)

        if cut.gathers is not None:
            grid.slot_start = _view(cut.gathers.slot_start, INT)
            grid.sources = _view(cut.gathers.sources, np.uint16)
            grid.halo_start = _view(cut.gathers.halo_start, INT)
            grid.halo = _view(cut.gathers.halo, INT)
            grid.max_halo_size = np.diff(cut.gathers.halo_start).max(initial=0)

    cdef Array view_vectors(self, array) except *:
        """View an array, but raise unless it is aligned and has the grid's precision."""
        cdef Array result = _view(array, self.dtype)
        if <size_t>result.data % CACHE_LINE and result.bytes:
            raise ValueError("a tile kernel needs aligned vectors")
        return result

    cdef new_vectors(self, Py_ssize_t count):
        """Return an uninitialised array of ``count`` vectors for each group."""
        return empty_aligned((self.grid.groups, count, self.grid.lanes), self.dtype)

    def use_threads(self, int threads):
        """Set the number of threads for the kernels that follow."""
        self.grid.threads = threads

    def list_table(self, table):
        """Return a layout, without links, that lists on each tile the phases that the table has there."""
        cdef Layout result = Layout(self)
        kernels.list_table(result.layout, self.grid, _view_table(table))
        return result

    def write_nodal(self, values, by_node):
        """Copy ``TileValues`` into an array by node."""
        kernels.write_nodal(self.grid, _view_nodal(values), _view(by_node, DOUBLE))

    def compute_omega(self, double shift, double stiffness, double min_eigenvalue):
        """Return Young's ω for each row of each kind of tile, from the smallest eigenvalue of K/m."""
        result = self.new_vectors(len(self.cut.rows))
        kernels.compute_omega(self.grid, shift, stiffness, min_eigenvalue, _view_bytes(result))
        return result


cdef class Layout:
    """A layout lists the phases that may be on each tile. Its methods work on the fields that it describes."""

    cdef kernels.Layout layout
    cdef Grid grid

    def __init__(self, Grid grid not None):
        self.grid = grid

    def new_field(self):
        """Return an uninitialised field."""
        return self.grid.new_vectors(self.layout.phase.size)

    # These kernels are in listing.hpp.

    def find_extents(self, field, double front_threshold):
        """Return two masks of nodes for each block: where its phase is present, and where it is high."""
        result = np.empty((self.layout.phase.size, 2), BITS)
        kernels.find_extents(self.layout, self.grid.view_vectors(field), front_threshold, _view_bytes(result))
        return result

    def list_near(self, extents, Layout other, other_extents, addresses, phases):
        """Return a linked layout that lists the phases on and near each tile of the field with these extents.

        It also lists those of a field on the ``other`` layout, if there is one, and each of the ``phases`` at and next
        to its entry of ``addresses``.
        """
        cdef Layout result = Layout(self.grid)
        cdef kernels.Support main, second
        main.layout = &self.layout
        main.extents = _view(extents, BITS)
        if other is not None:
            second.layout = &other.layout
            second.extents = _view(other_extents, BITS)
        kernels.list_near(result.layout, main, second, _view(addresses, INT), _view(phases, INT))
        return result

    def front_at_edge(self, extents):
        """Tell whether some phase is high at a border beyond which it is not listed."""
        return kernels.front_at_edge(self.layout, _view(extents, BITS))

    def phases_at(self, addresses, extents=None):
        """Return a row for each phase that is listed at each address: an index into ``addresses``, and the phase.

        With ``extents``, only the phases that are present on the address's tile count.
        """
        cdef vector[int] pairs = kernels.phases_at(self.layout, _view(addresses, INT), _view(extents, BITS))
        return _copy_to_numpy(kernels.as_array(pairs), INT).reshape(-1, 2)

    def find_flat_indices(self, addresses, pairs, bint to_write):
        """Return the index in a flattened field of each row of ``pairs``, which are as ``phases_at`` gives them.

        With ``to_write``, no index points into the blocks of zeros and ones.
        """
        result = np.empty(len(pairs), INDEX)
        kernels.find_flat_indices(self.layout, _view(addresses, INT), _view(pairs, INT), to_write, _view_bytes(result))
        return result

    def list_pairs(self):
        """Return where each mixed tile's pairs of phases start, and those pairs, with shape (n_pairs, 2)."""
        first = np.empty(self.layout.tiles.size, INDEX)
        pairs = np.empty((kernels.count_pairs(self.layout, _view_bytes(first)), 2), INT)
        kernels.list_pairs(self.layout, _view_bytes(first), _view_bytes(pairs))
        return first, pairs

    # These kernels are in fields.hpp.

    def read_table(self, table):
        """Return the table as a field. The layout must list all its phases."""
        field = self.new_field()
        kernels.read_table(self.layout, _view_table(table), _view_bytes(field))
        return field

    def write_labels(self, field, labels):
        """Label each node with its phase if it has only one, and otherwise with minus the number of its phases."""
        kernels.write_labels(self.layout, self.grid.view_vectors(field), _view(labels, INT))

    def write_entries(self, field, table):
        """Fill in the phases and values of a table that was allocated from the field's labels."""
        cdef Array phases = _view(table.phase, INT)
        cdef Array values = _view(table.value, DOUBLE)
        kernels.write_entries(self.layout, self.grid.view_vectors(field), _view_table(table), phases, values)

    def find_source_blocks(self, Layout source not None):
        """Return, for each block, the block of the source layout that has the same phase on the same tile."""
        result = np.empty(self.layout.phase.size, INT)
        kernels.find_source_blocks(self.layout, source.layout, _view_bytes(result))
        return result

    def copy_field(self, source_blocks, source_field):
        """Return a copy on this layout of a field on another. It is 0 at the ghosts."""
        field = self.new_field()
        cdef Array blocks = _view(source_blocks, INT)
        kernels.copy_field(self.layout, blocks, self.grid.view_vectors(source_field), _view_bytes(field))
        return field

    def extrapolate(self, current, field, double factor, bint feasible):
        """Replace ``field`` by current + factor·(current − field), projected onto the simplex if ``feasible``."""
        cdef Array current_vectors = self.grid.view_vectors(current)
        kernels.extrapolate(self.layout, current_vectors, self.grid.view_vectors(field), factor, feasible)

    def round_off(self, field):
        """Round the field in place so that each node's fractions sum to 1 exactly."""
        kernels.round_off(self.layout, self.grid.view_vectors(field))

    # This kernel is in terms.hpp.

    def add_linear_term(self, LinearTerm term not None, addresses, u_old, gradient, lower_bound):
        """Add the term's gradient to a field, and its lower bound to an array by node.

        That is done at the ``addresses``, of which there must be some, or with None at all nodes.
        """
        cdef kernels.Callback callback
        callback.term = <void *>term
        callback.gradient = _call_gradient
        callback.lower_bound = _call_lower_bound
        cdef Array v = self.grid.view_vectors(u_old)
        cdef Array w = self.grid.view_vectors(gradient)
        kernels.add_linear_term(self.layout, callback, _view(addresses, INT), v, w, _view(lower_bound, DOUBLE))

    # This kernel is in terms.hpp.

    def evaluate_product(self, term, lower_bound):
        """Return a ``ProductTerm``'s gradient as a field, and make its bound by node relative on the pure tiles."""
        result = self.new_field()
        kernels.write_product(
            self.layout,
            _view(np.asarray(term.by_phase), np.float64),
            _view(np.asarray(term.by_node), np.float64),
            _view_bytes(result),
            _view_bytes(lower_bound),
        )
        return result

    # These kernels are in drag.hpp.

    def compute_drag(self, field, weakness, relief, slowness, double junction_drag, double rhs_coefficient):
        """Return the drag, with shape (n_groups, n_mixed_tiles, n_lanes).

        ``weakness`` and ``slowness`` are ``TilePairs`` of 1 − tension and 1 − speed, and ``relief`` of the share by
        which a pair lessens its junctions' drag. Each is None if it is all 0.
        """
        result = self.grid.new_vectors(self.layout.tiles.size)
        kernels.compute_drag(
            self.layout,
            self.grid.view_vectors(field),
            _view_pairs(weakness),
            _view_pairs(relief),
            _view_pairs(slowness),
            junction_drag,
            rhs_coefficient,
            _view_bytes(result),
        )
        return result

    def find_max_of_touching(self, field, values):
        """Return the largest of the ``TilePairs`` over the pairs of phases that meet at a node, or 0 if none does."""
        return kernels.find_max_of_touching(self.layout, self.grid.view_vectors(field), _view_pairs(values))

    # These kernels are in inclination.hpp.

    def compute_inclination(self, field, inputs, update_ghosts):
        """Return the energy by inclination over the largest mass, its gradient as a field, and the least of that.

        The last has shape (n_groups, n_mixed_tiles, n_lanes). ``inputs`` has the members of ``Inclination``.
        ``update_ghosts`` is called with each field that the first pass hands to the second.
        """
        cdef kernels.Inclination data
        data.dim = inputs.dim
        data.degree = inputs.degree
        data.epsilon = inputs.epsilon
        data.stiffness = inputs.stiffness
        data.weakness = _view_pairs(inputs.weakness)
        data.derivatives = _view(inputs.derivatives, self.grid.dtype)
        data.metric = self.grid.view_vectors(inputs.metric)
        data.directions = self.grid.view_vectors(inputs.directions)

        cdef vector[Array] shared
        shared_fields = [self.new_field() for _ in range(data.dim + 1)]
        for values in shared_fields:
            shared.push_back(_view_bytes(values))
        gradient = self.new_field()
        least = self.grid.new_vectors(self.layout.tiles.size)

        cdef Array u = self.grid.view_vectors(field)
        energy = kernels.evaluate_inclination(self.layout, data, u, shared, _view_bytes(gradient))
        for values in shared_fields:
            update_ghosts(values)
        kernels.gather_inclination(self.layout, data, u, shared, _view_bytes(gradient), _view_bytes(least))
        return energy, gradient, least

    # These kernels are in volumes.hpp.

    def compute_pure_volumes(self):
        """Return each phase's volume on this rank's pure tiles."""
        result = np.empty(self.grid.grid.phases)
        kernels.compute_pure_volumes(self.layout, _view_bytes(result))
        return result

    def compute_mixed_volumes(self, field):
        """Return each phase's volume on this rank's mixed tiles."""
        result = np.empty(self.grid.grid.phases)
        kernels.compute_mixed_volumes(self.layout, self.grid.view_vectors(field), _view_bytes(result))
        return result

    def compute_pair_responses(self, field, load, first, Py_ssize_t n_pairs):
        """Return the volume that passes within each pair of ``list_pairs`` for a unit difference in λ.

        That is in one sweep with this ``load``, or with None in ``shift_interfaces``.
        """
        result = np.empty(n_pairs)
        cdef Array u = self.grid.view_vectors(field)
        cdef Array sweep_load = self.grid.view_vectors(load)
        kernels.compute_pair_responses(self.layout, u, sweep_load, _view(first, INDEX), _view_bytes(result))
        return result

    def shift_interfaces(self, field, lam):
        """Add Σ_j u_i·u_j·(lam_i − lam_j) to each fraction u_i of the field."""
        kernels.shift_interfaces(self.layout, self.grid.view_vectors(field), _view(lam, DOUBLE))


cdef class FieldTerm(LinearTerm):
    """This linear term has its gradient w as a ``Field``, whose constant blocks are all 0, on a layout around u_old.

    So w is 0 on pure tiles, and for the phases that a tile does not list. It must not be positive for a phase that is
    alone at a node of u_old. ``least`` has ``TileValues`` on the same layout, with each node's least w, or 0 if that is
    lower. The vector engine only copies such a term. The band reads it node by node.
    """

    cdef readonly object field, least
    cdef Layout layout
    cdef Array values, least_values
    cdef const int[::1] addresses

    def __init__(self, field, least):
        self.field = field
        self.least = least
        self.layout = field.layout
        self.values = self.layout.grid.view_vectors(field.values)
        self.least_values = self.layout.grid.view_vectors(least.vectors)
        self.addresses = field.tiles.addresses

    cpdef double gradient(self, Py_ssize_t node, Py_ssize_t phase, double u_old) except? -1:
        """Return w for this node and phase."""
        if self.addresses[node] < 0:
            return 0
        return kernels.read_value(self.layout.layout, self.values, self.addresses[node], phase)

    cpdef double gradient_lower_bound(self, Py_ssize_t node) except? -1:
        """Return the least w of any phase at this node."""
        if self.addresses[node] < 0:
            return 0
        return kernels.read_tile_value(self.layout.layout, self.least_values, self.addresses[node])


cdef class Terms:
    """This is a programme on one layout, for ``sweeps.hpp`` and ``certificate.hpp``. ``terms.hpp`` has its formula."""

    cdef kernels.Terms terms
    cdef kernels.SweepData sweep_data
    cdef Layout layout
    cdef object keep_alive  # the arrays that the kernels point into
    cdef bint has_coupling_factor
    cdef readonly object load, awake
    cdef object block_volumes

    def __init__(self, Layout layout not None, K, b, double stiffness, u_old, linear_gradient, pairs):
        cdef kernels.Terms *terms = &self.terms
        self.layout = layout
        self.keep_alive = [K.nodal_shift, K.proximal, K.factors, b.weights, u_old, linear_gradient, pairs]
        self.has_coupling_factor = pairs is not None or K.factors is not None

        terms.shift = K.shift
        terms.rhs_coefficient = b.rhs_coefficient
        terms.stiffness = stiffness
        terms.u_old = layout.grid.view_vectors(u_old)
        terms.linear_gradient = layout.grid.view_vectors(linear_gradient)
        terms.nodal_shift = _view_nodal(K.nodal_shift)
        terms.proximal = _view_nodal(K.proximal)
        terms.weights = _view_nodal(b.weights)
        terms.pairs = _view_pairs(pairs)
        terms.has_tensions = K.s is not None
        terms.couples_absent = K.s is None or K.s.couples_absent
        if K.factors is not None:
            terms.factors.factor = _view(K.factors.factor, DOUBLE)
            terms.factors.inertia = _view(K.factors.inertia, DOUBLE)
            terms.factors.density = _view_nodal(K.factors.density)

    def prepare_sweeps(self, omega, by_phase, double skip_threshold, bint with_volumes):
        """Compute the ``load``, and mark every tile as ``awake``. This must come before the first sweep.

        A patch that changes by at most ``skip_threshold`` is no longer awake, and sweeps skip it. ``with_volumes``
        makes them record the volumes.
        """
        cdef Grid grid = self.layout.grid
        cdef Py_ssize_t n_tiles = self.layout.layout.tiles.size
        cdef Py_ssize_t n_blocks = self.layout.layout.phase.size
        coupling_factor = grid.new_vectors(n_tiles) if self.has_coupling_factor else None
        self.load = self.layout.new_field()
        self.awake = np.ones(n_tiles, np.uint16)
        self.block_volumes = np.zeros(n_blocks if with_volumes else 0)
        self.keep_alive += [omega, coupling_factor]

        self.sweep_data.omega = grid.view_vectors(omega)
        self.sweep_data.load = _view_bytes(self.load)
        self.sweep_data.coupling_factor = _view_bytes(coupling_factor)
        self.sweep_data.skip_threshold = skip_threshold
        self.sweep_data.awake = _view_bytes(self.awake)
        self.sweep_data.volumes = _view_bytes(self.block_volumes)
        kernels.prepare_sweeps(self.layout.layout, self.terms, _view(by_phase, DOUBLE), self.sweep_data)

    def sweep(self, lam, field, int stage):
        """Run one stage of a sweep in place, and return the largest change. ``lam`` is λ/stiffness, or None."""
        cdef Array u = self.layout.grid.view_vectors(field)
        return kernels.sweep(self.layout.layout, self.terms, self.sweep_data, _view(lam, DOUBLE), u, stage)

    def recorded_volumes(self):
        """Return each phase's volume on this rank's mixed tiles, from what the sweeps have recorded."""
        result = np.zeros(self.layout.grid.grid.phases)
        kernels.sum_by_phase(self.layout.layout, _view_bytes(self.block_volumes), _view_bytes(result))
        return result

    def check_kkt(self, field, inputs):
        """Return the ``Findings`` as a dict, and the suspects' rows, with shape (n_rows, 6).

        ``inputs`` has the ``Conditions``. ``certificate.hpp`` describes all three.
        """
        cdef kernels.Conditions conditions
        cdef vector[double] suspects
        conditions.mass_scale, conditions.stiffness_scale = inputs.scale
        conditions.tolerance = inputs.tolerance
        conditions.max_absent_force = inputs.max_absent_force
        conditions.gradient_lower_bound = _view_nodal(inputs.gradient_lower_bound)
        conditions.lambda_plus_force = _view(inputs.lambda_plus_force, DOUBLE)
        conditions.nucleation_barrier = _view(inputs.nucleation_barrier, DOUBLE)
        conditions.coupling_bound = _view(inputs.coupling_bound, DOUBLE)
        conditions.is_stable = _view(inputs.is_stable, bool)

        cdef Array u = self.layout.grid.view_vectors(field)
        findings = kernels.check_kkt(self.layout.layout, self.terms, conditions, u, suspects)
        return findings, _copy_to_numpy(kernels.as_array(suspects), DOUBLE).reshape(-1, 6)
