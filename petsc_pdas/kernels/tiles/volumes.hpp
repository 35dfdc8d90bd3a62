// The phases' volumes, how they answer to λ, and how to make them exact.
#pragma once

#include <cstdint>

#include "fields.hpp"

namespace tiles {

// A sum of parts of the domain, in whole multiples of 2⁻⁶⁰ and 2⁻⁹⁰. It does not depend on the order of its terms.
struct ExactSum {
    int64_t coarse = 0, fine = 0;

    INLINE void add(double term) {
        const double scaled = term * 0x1p60;
        const int64_t whole = int64_t(scaled);
        coarse += whole, fine += int64_t((scaled - double(whole)) * 0x1p30);
    }
};

inline void add_up(PerThread<ExactSum> &sums, int threads, Span<double> volumes) {
    for (Index phase = 0; phase < volumes.size; phase++) {
        ExactSum all;
        for (int thread = 0; thread < threads; thread++)
            all.coarse += sums[thread][phase].coarse, all.fine += sums[thread][phase].fine;
        volumes[phase] = (double(all.coarse) + double(all.fine) * 0x1p-30) * 0x1p-60;
    }
}

// Σ mass·value over a tile's nodes, in double precision.
template <class S> INLINE double integral(const Grid &grid, int kind, typename S::V red, typename S::V black) {
    const Span<const double> mass(&grid.mass[Index(kind) * S::NODES], S::NODES);
    return weighted_total(&mass[0], red, &mass[S::LANES], black);
}

inline void pure_volumes(const Layout &layout, Span<double> volumes) {
    const Grid &grid = *layout.grid;
    PerThread<ExactSum> sums(grid.threads, grid.phases + 1, {});
    with_shape(grid, [&](auto shape) {
        in_chunks(layout.place.size, grid.threads, [&](Chunk chunk) {
            for (Index first = chunk.first, stop; first < chunk.stop; first = stop) {  // a run of tiles that are alike
                const int place = layout.place[first], kind = grid.kind[first];
                for (stop = first + 1; stop < chunk.stop && layout.place[stop] == place && grid.kind[stop] == kind;)
                    stop++;
                if (place < 0)
                    sums[chunk.thread][~place].add((stop - first) * integral<decltype(shape)>(grid, kind, 1, 1));
            }
        });
    });
    add_up(sums, grid.threads, volumes);
}

inline void mixed_volumes(const Layout &layout, Array field, Span<double> volumes) {
    const Grid &grid = *layout.grid;
    PerThread<ExactSum> sums(grid.threads, grid.phases, {});
    with_shape(grid, [&](auto shape) {
        using S = decltype(shape);
        const auto red = field.as<const typename S::V>().of_colour(0),
                   black = field.as<const typename S::V>().of_colour(1);
        on_tiles(layout, [&](Tile tile, int thread) {
            for (int b = tile.first; b < tile.first + tile.count; b++)
                sums[thread][layout.phase[b]].add(integral<S>(grid, tile.kind, red[b], black[b]));
        });
    });
    add_up(sums, grid.threads, volumes);
}

// The two phases of each pair of blocks on a tile, and where each tile's pairs start. If `ordered`, a tile has all
// of them, row by row; otherwise only those whose first block comes before the second.
inline Index count_pairs(const Layout &layout, bool ordered, Span<Index> first) {
    Index count = 0;
    for (Index k = 0; k < layout.tiles.size; k++) {
        const Index blocks = layout.tiles[k].count;
        first[k] = count, count += ordered ? blocks * blocks : blocks * (blocks - 1) / 2;
    }
    return count;
}

inline void list_pairs(const Layout &layout, bool ordered, Span<const Index> first, Span<int> pairs) {
    on_tiles(layout, [&](Tile tile, int) {
        Index at = 2 * first[layout.place[tile.number]];
        for (int i = tile.first; i < tile.first + tile.count; i++)
            for (int j = ordered ? tile.first : i + 1; j < tile.first + tile.count; j++)
                pairs[at++] = layout.phase[i], pairs[at++] = layout.phase[j];
    });
}

// For each unordered pair, the volume that passes between its phases for a unit difference in λ.
// With the nodes' `pull`, that is in a sweep with ω = 1: ∫ 1/(diagonal·phases present) where both are present.
// Without, it is in `shift`: ∫ u_i·u_j.
inline void pair_responses(const Layout &layout, Array field, Array pull, double concavity, Span<const Index> first,
                           Span<double> weights) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        const auto rows = layout.grid->rows.as<const typename S::Rows>();
        const Span<const V> u[2] = {field.as<const V>().of_colour(0), field.as<const V>().of_colour(1)};
        const auto share = [&](int colour, int b) {
            return pull.bytes ? if_above(u[colour][b], 0, 1, 0) : u[colour][b];
        };
        on_tiles(layout, [&](Tile tile, int) {
            const int place = layout.place[tile.number], stop = tile.first + tile.count;
            V scale[2] = {1, 1};
            for (int colour = 0; colour < 2 && pull.bytes; colour++) {
                V present = 0;
                for (int b = tile.first; b < stop; b++) present += share(colour, b);
                const V diagonal =
                    pull.as<const V>().of_colour(colour)[place] - V(concavity) + rows[2 * tile.kind + colour].diagonal;
                scale[colour] = 1 / (larger(present, 1) * diagonal);
            }
            Index at = first[place];
            for (int i = tile.first; i < stop; i++)
                for (int j = i + 1; j < stop; j++)
                    weights[at++] = integral<S>(*layout.grid, tile.kind, scale[0] * share(0, i) * share(0, j),
                                                scale[1] * share(1, i) * share(1, j));
        });
    });
}

// u_i gains Σ_j u_i·u_j·(λ_i − λ_j). That keeps the nodal sums and the zeros, and is linear in λ. While λ differs by
// less than 1, it keeps the signs too.
inline void shift(const Layout &layout, Array field, Span<const double> lambda) {
    with_shape(*layout.grid, [&](auto shape) {
        using V = typename decltype(shape)::V;
        on_tiles(layout, [&](Tile tile, int) {
            for (int colour = 0; colour < 2; colour++) {
                const Span<V> u = field.as<V>().of_colour(colour);
                V mean = 0;
                for (int b = tile.first; b < tile.first + tile.count; b++) mean += u[b] * V(lambda[layout.phase[b]]);
                for (int b = tile.first; b < tile.first + tile.count; b++)
                    u[b] += u[b] * (V(lambda[layout.phase[b]]) - mean);
            }
        });
    });
}

}  // namespace tiles
