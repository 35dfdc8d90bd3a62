"""Declare the vector engine's kernels to Cython. C++ turns an Array into the Span that a kernel takes."""

from libcpp cimport bool
from libcpp.vector cimport vector


cdef extern from "engine.hpp" namespace "tiles":
    const bint HAS_THREADS

    cdef struct Array:
        void *data
        Py_ssize_t bytes

    cdef cppclass Grid:
        int dim, groups, lanes, phases, threads, chunk_size, max_halo_size
        bint single
        Array kind, node, unknowns, border_start, borders, rows, mass, weights
        Array colour_start, stage_colours, slot_start, sources, halo_start, halo

    cdef cppclass Buffer:
        Py_ssize_t size

    cdef cppclass Layout:
        Buffer phase, tiles

    cdef cppclass Support:
        const Layout *layout
        Array extents

    cdef cppclass TableView:
        Array row, start, phase, value

    cdef cppclass Nodal:
        Array by_node, by_tile
        const Layout *layout

    cdef cppclass Callback:
        void *term
        bool (*gradient)(void *, int, int, double, double *) except False
        bool (*lower_bound)(void *, int, double *) except False

    cdef cppclass Pairs:
        Array first, values

    cdef cppclass PhaseFactors:
        Array factor, inertia
        Nodal density

    cdef cppclass Terms:
        double shift, rhs_coefficient, stiffness
        Array u_old, linear_gradient
        Nodal nodal_shift, weights, proximal
        PhaseFactors factors
        Pairs pairs
        bint has_tensions, couples_absent

    cdef cppclass Inclination:
        int dim, degree
        double epsilon, stiffness
        Pairs weakness
        Array derivatives, metric, directions

    cdef cppclass SweepData:
        Array omega, load, coupling_factor, awake, volumes
        double skip_threshold

    cdef cppclass Conditions:
        double mass_scale, stiffness_scale, tolerance, max_absent_force
        Nodal gradient_lower_bound
        Array lambda_plus_force, nucleation_barrier, coupling_bound, is_stable

    cdef struct Findings:
        double residual, change, dirichlet, mixing, coupling, widening, nodes, unknowns

    bint supports_avx2()
    bint supports_avx512()
    int brick_side(int, bint, int)
    Array as_array[Item](vector[Item] &)

    void find_extents(Layout &, Array, double, Array) except +
    void list_near(Layout &, Support, Support, Array, Array) except +
    bint front_at_edge(Layout &, Array) except +
    vector[int] phases_at(Layout &, Array, Array) except +
    void find_flat_indices(Layout &, Array, Array, bint, Array) except +
    Py_ssize_t count_pairs(Layout &, Array) except +
    void list_pairs(Layout &, Array, Array) except +

    void list_table(Layout &, Grid &, TableView) except +
    void read_table(Layout &, TableView, Array) except +
    void write_labels(Layout &, Array, Array) except +
    void write_entries(Layout &, Array, TableView, Array, Array) except +
    void write_nodal(Grid &, Nodal, Array) except +
    double read_value(Layout &, Array, int, int) except +
    double read_tile_value(Layout &, Array, int) except +
    void find_source_blocks(Layout &, Layout &, Array) except +
    void copy_field(Layout &, Array, Array, Array) except +
    void extrapolate(Layout &, Array, Array, double, bint) except +
    void round_off(Layout &, Array) except +

    void add_linear_term(Layout &, Callback, Array, Array, Array, Array) except +*
    void compute_omega(Grid &, double, double, double, Array) except +
    void prepare_sweeps(Layout &, Terms &, Array, SweepData &) except +
    double sweep(Layout &, Terms &, SweepData &, Array, Array, int) except +
    Findings check_kkt(Layout &, Terms &, Conditions &, Array, vector[double] &) except +
    void write_product(Layout &, Array, Array, Array, Array) except +
    void compute_drag(Layout &, Array, Pairs, Pairs, Pairs, double, double, Array) except +
    double find_max_of_touching(Layout &, Array, Pairs) except +
    double evaluate_inclination(Layout &, Inclination &, Array, vector[Array] &, Array) except +
    void gather_inclination(Layout &, Inclination &, Array, vector[Array] &, Array, Array) except +

    void compute_pure_volumes(Layout &, Array) except +
    void compute_mixed_volumes(Layout &, Array, Array) except +
    void sum_by_phase(Layout &, Array, Array) except +
    void compute_pair_responses(Layout &, Array, Array, Array, Array) except +
    void shift_interfaces(Layout &, Array, Array) except +
