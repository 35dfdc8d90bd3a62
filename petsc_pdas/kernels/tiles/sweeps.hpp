// Red-black projected over-relaxation. At a node, with v the anchor, the step's gradient over the mass is
//
//     own_i   = (pull − concavity)·u_i + ε²·(L·u)_i/m − pull·v_i
//     slope_i = own_i + Σ_j P_ij·own_j + proximal term·(u_i − v_i) − wish_i − load_i
//
// The pull is ε²/τ + concavity, times the node's factors for junctions and mobilities. The drive is λ plus the uniform
// force, and the load has the forces by node and the walls. P_ij is 1 − s_ij for unequal tensions. For a general
// interaction it is R_ij, and multiplies u_j in place of own_j.
#pragma once

#include "fields.hpp"

namespace tiles {

struct Terms {
    Array anchor;             // a field
    Array pull;               // by colour and tile
    Span<const double> drive;  // by phase
    double concavity = 1, omega = 1;
    // Each of the rest may be empty.
    Array load;                    // a field
    Array aside;                   // a field: Σ weight·u over neighbours that are not along an axis
    Array proximal;                   // by colour and tile
    Span<const Index> first_pair;  // by tile: where its P starts, or −1 if that is 0
    Span<const double> pairs;      // P, row by row
    bool pairs_are_tensions = true;
};

// The pull at each node when only junctions change it.
inline void find_pull(const Layout &layout, Array anchor, double pull, double drag, Array result) {
    with_shape(*layout.grid, [&](auto shape) {
        using V = typename decltype(shape)::V;
        in_chunks(layout.tiles.size, layout.grid->threads, [&](Chunk chunk) {
            for (int colour = 0; colour < 2; colour++) {
                const Span<const V> v = anchor.as<const V>().of_colour(colour);
                for (Index k = chunk.first; k < chunk.stop; k++)
                    result.as<V>().of_colour(colour)[k] =
                        V(pull) * junction_factor(v, layout.tiles[k].first, layout.tiles[k].count, drag);
            }
        });
    });
}

// A PLAIN sweep has none of the terms that may be empty, and so need not ask for them at every block.
template <class S, int COLOUR, bool PLAIN> struct Sweep {
    using V = typename S::V;
    using Rows = typename S::Rows;
    Span<const int> phase, next;
    Span<const double> drive;
    Span<V> u;
    Span<const V> other, v, pulls, load, aside, proximals;
    V concavity, omega;

    Sweep(const Layout &layout, const Terms &terms, Array field)
        : phase(layout.phase_store),
          next(layout.next_store),
          drive(terms.drive),
          u(field.as<V>().of_colour(COLOUR)),
          other(field.as<const V>().of_colour(1 - COLOUR)),
          v(terms.anchor.as<const V>().of_colour(COLOUR)),
          pulls(terms.pull.as<const V>().of_colour(COLOUR)),
          load(terms.load.as<const V>().of_colour(COLOUR)),
          aside(terms.aside.as<const V>().of_colour(COLOUR)),
          proximals(terms.proximal.as<const V>().of_colour(COLOUR)),
          concavity(terms.concavity),
          omega(terms.omega) {}

    INLINE V around(const Rows &rows, int b) const {
        const V sum = S::template around<COLOUR>(rows, other, b, &next[Index(b) * S::FACES]);
        return !PLAIN && aside.size ? sum + aside[b] : sum;
    }
    INLINE V drive_at(int b) const { return !PLAIN && load.size ? V(drive[phase[b]]) + load[b] : V(drive[phase[b]]); }
    INLINE V proximal_at(Index place) const { return !PLAIN && proximals.size ? proximals[place] : V(0); }

    // Store a tile's new values, and return each lane's largest change.
    INLINE V store(const Rows &rows, int first, int count, Span<V> y) const {
        const V damping = rows.damping;
        V moved = 0;
#pragma GCC unroll 8
        for (int i = 0; i < count; i++) {
            const V old = u[first + i], value = if_above(damping, 0, y[i], old);
            moved = larger(moved, magnitude(value - old));
            u[first + i] = value;
        }
        return moved;
    }

    // With P = 0 a node's Hessian is a multiple of the identity, so u becomes the projection of u − ω·slope/diagonal.
    template <int N> INLINE V relax(const Rows &rows, Tile tile, Index place, Span<V> room) const {
        V few[N ? N : 1];
        const Span<V> y = N ? Span<V>(few, N) : room;
        const int count = N ? N : tile.count;
        const V pull = PLAIN ? pulls[place] : pulls[place] + proximal_at(place), factor = omega * rows.damping;
        const V stride = factor / (pull - concavity + rows.diagonal), kept = 1 - factor;
#pragma GCC unroll 8
        for (int i = 0; i < count; i++) {
            const int b = tile.first + i;
            y[i] = kept * u[b] + stride * (around(rows, b) + (pull * v[b] + drive_at(b)));
        }
        project<N>(y, count);
        return store(rows, tile.first, count, y);
    }

    // Otherwise the Hessian is the diagonal times I + c·P. The change d minimises ω·slope·d + ½·dᵀ·Hessian·d, by
    // exchanges between each two phases in turn, so that a weak interface relaxes as quickly as a strong one.
    template <int N> INLINE V exchange(const Rows &rows, Tile tile, Index place, Span<const double> P, bool tensions,
                                       Span<V> room) const {
        V few[N ? 2 * N : 1];
        const int count = N ? N : tile.count;
        const Span<V> y(N ? few : &room[0], count), slope(N ? few + N : &room[count], count);
        const V pull = pulls[place], proximal = proximal_at(place), plain = pull - concavity + rows.diagonal;
        const V inverse = 1 / (plain + proximal), c = tensions ? plain * inverse : inverse;
        for (int i = 0, b = tile.first; i < count; i++, b++) {
            const V own = plain * u[b] - around(rows, b) - pull * v[b];
            slope[i] = own + proximal * (u[b] - v[b]) - drive_at(b);
            y[i] = tensions ? own : u[b];
        }
        for (int i = 0; i < count; i++) {
            for (int j = 0; j < count; j++) slope[i] += V(P[i * count + j]) * y[j];
            slope[i] = slope[i] * (omega * rows.damping * inverse);
        }
        for (int i = 0; i < count; i++) y[i] = u[tile.first + i];
        for (int turn = 0; turn < (N == 2 ? 1 : 2); turn++)
            for (int i = 1; i < count; i++)
                for (int j = 0; j < i; j++) {
                    const V best = 0.5 * (slope[i] - slope[j]) / (1 - c * V(P[i * count + j]));
                    const V amount = larger(smaller(best, y[i]), 0 - y[j]), felt = c * amount;  // from i to j
                    if (!lanes_above(magnitude(amount), 0)) continue;
                    y[i] -= amount, y[j] += amount, slope[i] -= amount, slope[j] += amount;
                    for (int k = 0; k < count; k++) slope[k] += felt * V(P[j * count + k] - P[i * count + k]);
                }
        return store(rows, tile.first, count, y);
    }
};

template <class S, int COLOUR, bool PLAIN> double sweep_colour(const Layout &layout, const Terms &terms, Array field) {
    using V = typename S::V;
    const int threads = layout.grid->threads;
    PerThread<V> rooms(threads, 2 * layout.most, 0), changes(threads, 1, 0);
    in_chunks(layout.tiles.size, threads, [&](Chunk chunk) __attribute__((flatten)) {
        const Sweep<S, COLOUR, PLAIN> sweep(layout, terms, field);
        const auto all_rows = layout.grid->rows.as<const typename S::Rows>();
        const Span<V> room = rooms[chunk.thread];
        V moved = changes[chunk.thread][0];
        for (Index k = chunk.first; k < chunk.stop; k++) {
            const Tile tile = layout.tiles[k];
            if (!tile.kind) continue;
            const auto &rows = all_rows[2 * tile.kind + COLOUR];
            if (PLAIN || !terms.first_pair.size || terms.first_pair[k] < 0) {
                with_count(tile.count,
                           [&](auto n) { moved = larger(moved, sweep.template relax<n()>(rows, tile, k, room)); });
                continue;
            }
            const Span<const double> P(&terms.pairs[terms.first_pair[k]], Index(tile.count) * tile.count);
            const bool tensions = terms.pairs_are_tensions;
            moved = larger(moved, tile.count == 2   ? sweep.template exchange<2>(rows, tile, k, P, tensions, room)
                                  : tile.count == 3 ? sweep.template exchange<3>(rows, tile, k, P, tensions, room)
                                                    : sweep.template exchange<0>(rows, tile, k, P, tensions, room));
        }
        changes[chunk.thread][0] = moved;
    });
    double most = 0;
    for (int thread = 0; thread < threads; thread++) most = std::max(most, largest(changes[thread][0]));
    return most;
}

// Relax the nodes of one colour, and return the largest change. They read only the other colour, so their order
// does not matter.
inline double sweep(const Layout &layout, const Terms &terms, Array field, int colour) {
    return with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        if (terms.load.bytes || terms.aside.bytes || terms.proximal.bytes || terms.first_pair.size)
            return (colour ? sweep_colour<S, 1, false> : sweep_colour<S, 0, false>)(layout, terms, field);
        return (colour ? sweep_colour<S, 1, true> : sweep_colour<S, 0, true>)(layout, terms, field);
    });
}

}  // namespace tiles
