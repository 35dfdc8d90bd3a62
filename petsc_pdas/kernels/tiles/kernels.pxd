"""The tile kernels as Cython sees them. C++ turns an Array into the Span that a kernel takes."""

from libcpp.vector cimport vector


cdef extern from "engine.hpp" namespace "tiles":
    const bint HAS_THREADS
    const int FIRST_BLOCK

    cdef struct Array:
        void *data
        Py_ssize_t bytes

    cdef cppclass Grid:
        int dim, phases, threads
        bint single
        int count[3]
        bint wraps[3]
        Array kind, rows, mass, unknowns

    cdef cppclass Tile:
        pass

    cdef cppclass Layout:
        vector[int] phase_store
        vector[Tile] tile_store

    cdef cppclass Support:
        const Layout *layout
        Array extents

    cdef cppclass TableView:
        Array node, row, start, phase, value

    cdef cppclass Terms:
        Array anchor, pull, drive, load, aside, proximal, first_pair, pairs
        double concavity, omega
        bint pairs_are_tensions

    cdef cppclass Programme:
        Array anchor, drive
        double pull, concavity, junction_drag

    cdef struct Findings:
        double residual, change, level, gradient, mixing, nodes, unknowns

    bint runs_avx2()
    bint runs_avx512()
    int tile_side(int, bint, int)
    Array array_of[Item](vector[Item] &)

    void find_extents(Layout &, Array, double, Array) except +
    void list_near(Layout &, Support, Support, Array, Array) except +
    bint is_cramped(Layout &, Array, double) except +
    vector[int] phases_at(Layout &, Array, Array) except +
    void find_places(Layout &, Array, Array, bint, Array) except +

    void list_table(Layout &, Grid &, TableView) except +
    void read_table(Layout &, TableView, Array) except +
    void write_labels(Layout &, Array, Array, Array) except +
    void write_entries(Layout &, Array, TableView, Array, Array) except +
    void resample(Layout &, Array, Layout &, Array) except +
    void extrapolate(Layout &, Array, Array, double, bint) except +
    void round_off(Layout &, Array) except +

    void find_pull(Layout &, Array, double, double, Array) except +
    double sweep(Layout &, Terms &, Array, int) except +
    Findings check(Layout &, Programme &, Array) except +

    void pure_volumes(Layout &, Array) except +
    void mixed_volumes(Layout &, Array, Array) except +
    Py_ssize_t count_pairs(Layout &, bint, Array) except +
    void list_pairs(Layout &, bint, Array, Array) except +
    void pair_responses(Layout &, Array, Array, double, Array, Array) except +
    void shift(Layout &, Array, Array) except +
