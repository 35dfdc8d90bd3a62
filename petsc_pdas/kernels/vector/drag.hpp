// This file computes the drag at each node, from mobilities and junctions. physics/pairs.py gives the reasons.
#pragma once

#include "neighbours.hpp"
#include "terms.hpp"

namespace tiles {

constexpr double FULL_PRESENCE = 0.02;  // A phase with this fraction at or around a node counts in full.
constexpr double MIN_SPEED = 1e-6;      // This bound on a node's speed over the quickest pair's keeps the drag finite.

// Return 27·Σ β·u_i·u_j·u_k over i < j < k. With equal tensions, β is `drag`. Otherwise it gains
// (maximum + minimum)/median − 2 of the three tensions, up to 1, and is never negative. `weakness` is 1 − tension.
// β shrinks by the largest `relief` of the three pairs.
template <class V> INLINE V junction_term(Span<const V> u, PairMatrix weakness, PairMatrix relief, double drag) {
    // These are the elementary symmetric polynomials of u, of degrees 1, 2 and 3.
    V singles = 0;
    V doubles = 0;
    V triples = 0;
    if (!weakness && !relief) {
        for (const V value : u) {
            triples += doubles * value;
            doubles += singles * value;
            singles += value;
        }
        return V(27 * drag) * triples;
    }

    for (int k = 2; k < u.size; k++)
        for (int j = 1; j < k; j++)
            for (int i = 0; i < j; i++) {
                const double a = 1 - weakness(j, k);
                const double b = 1 - weakness(i, k);
                const double c = 1 - weakness(i, j);
                const double median = std::max(std::min(a, b), std::min(std::max(a, b), c));
                double beta = std::max(drag + std::min((a + b + c) / median - 3, 1.0), 0.0);
                if (relief) beta *= 1 - std::max({relief(j, k), relief(i, k), relief(i, j)});
                triples += V(beta) * u[i] * u[j] * u[k];
            }
    return 27 * triples;
}

// Compute each phase's presence at one group of the fetcher's open tile. That is its fraction, plus how far that is
// from its neighbours' mean.
template <class Fetcher, class Group, class V>
INLINE void compute_presence(const Grid &grid, Fetcher &fetcher, Tile tile, Group group, ByPhase<0, V> &presence) {
    const Span<const V> u = fetcher.u.all.subspan(group * fetcher.u.stride + tile.first, tile.count);
    const V diagonal = maximum(grid.rows_of<V>(tile.kind, group).diagonal, 1e-30);
    fetcher.sum_neighbours(group, tile.count, presence);
    for (int i = 0; i < tile.count; i++)
        presence[i] = minimum(u[i] + absolute(u[i] - presence[i] / diagonal), FULL_PRESENCE);
}

// Return the speed of the quickest pair that meets at each node, or 1 if none does. A mean over the pairs would let a
// slow boundary hold its junctions back. `slowness` is 1 − a pair's speed.
template <class V> INLINE V node_speed(ByPhase<0, V> &presence, int count, PairMatrix slowness) {
    V max_weighted_speed = 0;
    V max_weight = 0;
    for (int i = 1; i < count; i++)
        for (int j = 0; j < i; j++) {
            const V weight = presence[i] * presence[j];
            max_weighted_speed = maximum(max_weighted_speed, weight * V(1 - slowness(i, j)));
            max_weight = maximum(max_weight, weight);
        }
    return if_greater(max_weight, 0, minimum(maximum(max_weighted_speed / max_weight, MIN_SPEED), 1), 1);
}

// Compute rhs_coefficient·(factor − 1) by tile, where the factor is (1 + junction_term)/node_speed.
// The field's ghosts must be up to date.
inline void compute_drag(const Layout &layout, Array field, Pairs weakness, Pairs relief, Pairs slowness,
                         double junction_drag, double rhs_coefficient, Array result) {
    const Grid &grid = *layout.grid;
    dispatch_fetcher<false>(grid, [&](auto tag) {
        using Fetcher = typename decltype(tag)::Type;
        using V = typename Fetcher::V;
        const Grouped<V> drag(result, grid);
        FetchLoop<Fetcher> loop(layout, field, 1);
        loop.for_each_chunk(0, layout.tiles.size, [&](Fetcher &fetcher, Chunk chunk, Span<V> workspace) {
            ByPhase<0, V> presence(workspace, layout.max_blocks);
            for (Index place = chunk.first; place < chunk.stop; place++) {
                const Tile tile = layout.tiles[place];
                const PairMatrix tile_weakness = weakness.matrix_at(place, tile.count);
                const PairMatrix tile_relief = relief.matrix_at(place, tile.count);
                const PairMatrix tile_slowness = slowness.matrix_at(place, tile.count);
                if (tile_slowness) fetcher.open_tile(tile, place, place);

                fetcher.template for_each_group<ANY>(ALL, [&](auto group) {
                    const Span<const V> u = fetcher.u.all.subspan(group * fetcher.u.stride + tile.first, tile.count);
                    V excess = 0;
                    if (junction_drag && tile.count > 2)
                        excess = junction_term(u, tile_weakness, tile_relief, junction_drag);
                    if (tile_slowness) {
                        compute_presence(grid, fetcher, tile, group, presence);
                        excess = (1 + excess) / node_speed(presence, tile.count, tile_slowness) - 1;
                    }
                    drag(group, place) = V(rhs_coefficient) * excess;
                });
            }
        });
    });
}

// Return the largest of the values of the pairs that meet at some node, or 0 if none does. A tile costs little unless
// it could raise the result. The field's ghosts must be up to date.
inline double find_max_of_touching(const Layout &layout, Array field, Pairs values) {
    const Grid &grid = *layout.grid;
    PerThread<double> largest(grid.threads, 1, 0.0);
    dispatch_fetcher<false>(grid, [&](auto tag) {
        using Fetcher = typename decltype(tag)::Type;
        using V = typename Fetcher::V;
        FetchLoop<Fetcher> loop(layout, field, 1);
        loop.for_each_chunk(0, layout.tiles.size, [&](Fetcher &fetcher, Chunk chunk, Span<V> workspace) {
            ByPhase<0, V> presence(workspace, layout.max_blocks);
            double &result = largest[chunk.thread][0];
            for (Index place = chunk.first; place < chunk.stop; place++) {
                const Tile tile = layout.tiles[place];
                const PairMatrix value = values.matrix_at(place, tile.count);
                if (!value || *std::max_element(value.lower.begin(), value.lower.end()) <= result) continue;

                fetcher.open_tile(tile, place, place);
                fetcher.template for_each_group<ANY>(ALL, [&](auto group) {
                    compute_presence(grid, fetcher, tile, group, presence);
                    for (int i = 1; i < tile.count; i++)
                        for (int j = 0; j < i; j++)
                            if (mask_greater(minimum(presence[i], presence[j]), V(FULL_PRESENCE / 2)))
                                result = std::max(result, value(i, j));
                });
            }
        });
    });

    double result = 0;
    for (int thread = 0; thread < grid.threads; thread++) result = std::max(result, largest[thread][0]);
    return result;
}

}  // namespace tiles
