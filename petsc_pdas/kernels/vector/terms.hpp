// This file holds a programme on one layout. solver/programme.py defines the symbols, and v is u_old.
// At a node, the gradient over the mass is g:
//
//     q_i = (shift + nodal_shift)·u_i + stiffness·(L·u)_i/m − (rhs_coefficient + nodal_shift)·v_i
//     g_i = q_i + Σ_j P_ij·q_j + proximal·(u_i − v_i) + w_i − lambda_plus_force_i
//
// lambda_plus_force is λ plus `by_phase`, and w is the gradient of the linear terms. P_ij is 1 − s_ij off the diagonal.
// With R in place of s, P is R, and multiplies u_j in place of q_j.
// With `PhaseFactors`, there is no P, and the part of q_i that has u is (K·u)_i/m·factor_i + inertia_i·density·u_i.
#pragma once

#include "layout.hpp"

namespace tiles {

// Nodal gives a number at each node: from an array by node, or from vectors by tile on any layout. Without either,
// the number is 0.
struct Nodal {
    Span<const double> by_node;
    const Layout *layout = nullptr;
    Array by_tile;

    // Tell whether any values were given.
    explicit operator bool() const { return by_node.data || layout; }

    // Return the values at the nodes of one group of a tile.
    template <class V> INLINE V at(const Grid &grid, int tile, int group) const {
        V result = 0;
        if (layout) {
            const int place = layout->place[tile];
            if (place >= 0) result = by_tile.as<const V>()[group * layout->tiles.size + place];
        } else if (by_node.data) {
            const Span<const int> nodes = grid.node.subspan((Index(tile) * grid.groups + group) * V::LANES, V::LANES);
            UNROLLED(lane, V::LANES) result.set(lane, nodes[lane] < 0 ? 0 : by_node[nodes[lane]]);
        }
        return result;
    }
};

// Copy the values into an array by node.
inline void write_nodal(const Grid &grid, const Nodal &values, Span<double> by_node) {
    grid.dispatch_shape([&](auto vector, auto groups) {
        using V = decltype(vector);
        for (Index k = 0; k < grid.node.size / V::LANES; k++) {
            const V group_values = values.at<V>(grid, k / groups, k % groups);
            for (int lane = 0; lane < V::LANES; lane++) {
                const int node = grid.node[k * V::LANES + lane];
                if (node >= 0) by_node[node] = group_values[lane];
            }
        }
    });
}

// A Callback evaluates a `LinearTerm`. Each function returns false if that has raised an exception.
struct Callback {
    void *term;
    bool (*gradient)(void *term, int node, int phase, double u_old, double *result);
    bool (*lower_bound)(void *term, int node, double *result);
};

// Add a linear term's w to the field `linear_gradient`, and its lower bound to an array by node. That is done at the
// addresses, or at all nodes if there are none. A pure tile has no block for the w of its own phase, so the bound there
// is relative to that.
inline void add_linear_term(const Layout &layout, Callback callback, Span<const int> addresses, Array u_old,
                            Array linear_gradient, Span<double> bounds) {
    const Grid &grid = *layout.grid;
    grid.dispatch_shape([&](auto vector, auto groups) {
        using V = decltype(vector);
        const Grouped<const V> v(u_old, grid);
        const Grouped<V> w(linear_gradient, grid);
        for (Index k = 0; k < (addresses.size ? addresses.size : grid.node.size); k++) {
            const size_t address = addresses.size ? addresses[k] : k;
            const int node = grid.node[address];
            if (node < 0) continue;
            double value;
            if (!callback.lower_bound(callback.term, node, &value)) return;
            bounds[node] += value;

            const int place = layout.place[address / V::LANES / groups];
            if (place < 0) {
                if (!callback.gradient(callback.term, node, ~place, 1, &value)) return;
                bounds[node] -= value;
                continue;
            }
            const Tile tile = layout.tiles[place];
            const int group = address / V::LANES % groups;
            const int lane = address % V::LANES;
            for (int block = tile.first; block < tile.first + tile.count; block++) {
                if (!callback.gradient(callback.term, node, layout.phase[block], v(group, block)[lane], &value)) return;
                w(group, block).set(lane, w(group, block)[lane] + value);
            }
        }
    });
}

// Write the gradient w = −by_phase·by_node of a `ProductTerm` into a field. A pure tile has no block for the w of its
// own phase, so that is subtracted from `lower_bound`, which is by node.
inline void write_product(const Layout &layout, Span<const double> by_phase, Span<const double> by_node, Array field,
                          Span<double> lower_bound) {
    const Grid &grid = *layout.grid;
    Nodal factor;
    factor.by_node = by_node;
    grid.dispatch_shape([&](auto vector, auto groups) {
        using V = decltype(vector);
        const Grouped<V> w(field, grid);
        for (int group = 0; group < groups; group++)
            for (int block = 0; block < FIRST_BLOCK; block++) w(group, block) = 0;

        layout.for_each_tile([&](const Tile &tile, Index, int) {
            for (int group = 0; group < groups; group++) {
                const V values = factor.at<V>(grid, tile.number, group);
                for (int block = tile.first; block < tile.first + tile.count; block++)
                    w(group, block) = V(-by_phase[layout.phase[block]]) * values;
            }
        });
    });

    for (Index tile = 0; tile < layout.place.size; tile++) {
        if (layout.place[tile] >= 0) continue;
        for (const int node : grid.node.subspan(tile * grid.nodes_per_tile(), grid.nodes_per_tile()))
            if (node >= 0) lower_bound[node] += by_phase[~layout.place[tile]] * by_node[node];
    }
}

// A PairMatrix is a symmetric matrix with a zero diagonal, over the phases of one tile. It is empty if it is all zero.
struct PairMatrix {
    Span<const double> lower;  // the strict lower triangle, row by row

    // Tell whether any entry is stored.
    explicit operator bool() const { return lower.size; }

    // Return the entry P_ij.
    INLINE double operator()(int i, int j) const {
        return i == j || !lower.size ? 0 : lower[std::max(i, j) * (std::max(i, j) - 1) / 2 + std::min(i, j)];
    }

    // Add a multiple of one column to `sums`.
    template <int N, class V> INLINE void add_column(int count, int column, V factor, ByPhase<N, V> &sums) const {
        UNROLLED(k, column) sums[k] += factor * V(lower[column * (column - 1) / 2 + k]);
        UNROLLED(below, count - 1 - column) {
            const int k = column + 1 + below;
            sums[k] += factor * V(lower[k * (k - 1) / 2 + column]);
        }
    }

    // Add P·x to `sums`. Among many phases most entries are 0, so those are skipped.
    template <int N, class V> INLINE void add_product(int count, ByPhase<N, V> &x, ByPhase<N, V> &sums) const {
        UNROLLED(i, count) UNROLLED(j, i) {
            const double entry = lower[i * (i - 1) / 2 + j];
            if (N == 0 && entry == 0) continue;
            sums[i] += V(entry) * x[j];
            sums[j] += V(entry) * x[i];
        }
    }
};

// Pairs holds a PairMatrix for each mixed tile.
struct Pairs {
    Span<const Index> first;  // by place, where the tile's values start; or −1 if they are all 0
    Span<const double> values;

    // Return the matrix of the tile at a place, which has `count` phases.
    INLINE PairMatrix matrix_at(Index place, int count) const {
        return {first.size && first[place] >= 0 ? values.subspan(first[place], count * (count - 1) / 2)
                                                : Span<const double>()};
    }
};

// PhaseFactors gives each phase its own matrix, as in solver/programme.py. It is empty if all phases share K.
struct PhaseFactors {
    Span<const double> factor;
    Span<const double> inertia;
    Nodal density;

    // Tell whether any factors were given.
    explicit operator bool() const { return factor.size; }

    // Return (H·u)/m for one phase, from (K·u)/m and density·u.
    template <class V> INLINE V apply(int phase, V common_part, V dense_part) const {
        return V(factor[phase]) * common_part + V(inertia[phase]) * dense_part;
    }
};

// Terms holds the coefficients of g, apart from lambda_plus_force.
struct Terms {
    double shift = 0;
    double rhs_coefficient = 1;
    double stiffness = 1;   // over h², since the grid's rows are times h²
    Array u_old;            // a field
    Array linear_gradient;  // w, as a field; or empty
    Nodal nodal_shift;
    Nodal weights;
    Nodal proximal;
    PhaseFactors factors;
    Pairs pairs;                 // P
    bool has_tensions = false;   // whether P comes from s
    bool couples_absent = true;  // as in `PairLaw`

    // Return the factors of u and of −v in q, without L, for one group of a tile.
    template <class V> INLINE std::pair<V, V> coefficients(const Grid &grid, int tile, int group) const {
        const V extra = nodal_shift.at<V>(grid, tile, group);
        return {V(shift) + extra, weights ? weights.at<V>(grid, tile, group) : V(rhs_coefficient) + extra};
    }
};

}  // namespace tiles
