// Fields: from and to tables of nodes, from one layout to another, and from one step to the next.
#pragma once

#include <type_traits>

#include "listing.hpp"
#include "simplex.hpp"

namespace tiles {

template <class V> void set_constants(Span<V> field) {
    for (int colour = 0; colour < 2; colour++) {
        const Span<V> half = field.of_colour(colour);
        half[ZERO] = half[SPARE] = 0, half[ONE] = 1;
    }
}

// Call work(tile, thread) for each tile that is not pure.
template <class Work> void on_tiles(const Layout &layout, Work work) {
    in_chunks(layout.tiles.size, layout.grid->threads, [&](Chunk chunk) {
        for (Index k = chunk.first; k < chunk.stop; k++) work(layout.tiles[k], chunk.thread);
    });
}

// The arrays of a Table, and the node at each address: −1 where there is no unknown.
struct TableView {
    Span<const int> node, row, start, phase;
    Span<const double> value;

    template <class Work> void on_entries(Index address, Work work) const {
        if (node[address] < 0) return;
        const int r = row[node[address]];
        for (int entry = start[r]; entry < start[r + 1]; entry++) work(phase[entry], value[entry]);
    }
};

// List on each tile the phases that the table has there. The blocks are not linked.
inline void list_table(Layout &layout, const Grid &grid, const TableView &table) {
    const Index nodes = with_shape(grid, [](auto shape) { return shape.NODES; });
    fill(layout, grid, [&](int tile, Collector &list) {
        for (Index address = tile * nodes; address < (tile + 1) * nodes; address++)
            table.on_entries(address, [&](int phase, double) { list.add(phase); });
    });
}

inline void read_table(const Layout &layout, const TableView &table, Array field) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        const auto u = field.as<typename S::V>();
        set_constants(u);
        PerThread<int> blocks(layout.grid->threads, layout.grid->phases, 0);
        on_tiles(layout, [&](Tile tile, int thread) {
            const Span<int> block = blocks[thread];
            for (int b = tile.first; b < tile.first + tile.count; b++)
                u.of_colour(0)[b] = u.of_colour(1)[b] = 0, block[layout.phase[b]] = b;
            for (int node = 0; node < S::NODES; node++)
                table.on_entries(Index(tile.number) * S::NODES + node, [&](int phase, double value) {
                    u.of_colour(node / S::LANES)[block[phase]].set(node % S::LANES, value);
                });
        });
    });
}

// For each node, its phase if it has only one, and otherwise minus their number. The field has no negative value.
inline void write_labels(const Layout &layout, Array field, Span<const int> nodes, Span<int> labels) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        in_chunks(layout.place.size, layout.grid->threads, [&](Chunk chunk) {
            for (Index half = 2 * chunk.first; half < 2 * chunk.stop; half++) {
                const int place = layout.place[half / 2];
                V label = ~place;  // single precision holds every number of a phase exactly
                if (place >= 0) {
                    const Span<const V> u = field.as<const V>().of_colour(half % 2);
                    const Tile tile = layout.tiles[place];
                    V count = 0;
                    for (int b = tile.first; b < tile.first + tile.count; b++)
                        count += if_above(u[b], 0, 1, 0), label = if_above(u[b], 0, layout.phase[b], label);
                    label = if_above(count, 1, 0 - count, label);
                }
                for (int lane = 0; lane < S::LANES; lane++)
                    if (const int node = nodes[half * S::LANES + lane]; node >= 0) labels[node] = int(label[lane]);
            }
        });
    });
}

// Fill in the entries of a table whose rows are those of the labels.
inline void write_entries(const Layout &layout, Array field, const TableView &table, Span<int> phases,
                          Span<double> values) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        on_tiles(layout, [&](Tile tile, int) {
            for (int at = 0; at < S::NODES; at++) {
                const int node = table.node[Index(tile.number) * S::NODES + at];
                if (node < 0 || table.row[node] < layout.grid->phases) continue;
                const Span<const V> u = field.as<const V>().of_colour(at / S::LANES);
                const int stop = table.start[table.row[node] + 1];
                for (int entry = table.start[table.row[node]], b = tile.first; entry < stop; b++) {
                    phases[entry] = layout.phase[b], values[entry] = u[b][at % S::LANES];
                    entry += values[entry] > 0;
                }
            }
        });
    });
}

// A field on another layout. It is 0 wherever there is no unknown, at the ghosts too.
inline void resample(const Layout &from, Array source, const Layout &layout, Array field) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        const auto rows = layout.grid->rows.as<const typename S::Rows>();
        const Span<const V> old = source.as<const V>();
        const Span<V> u = field.as<V>();
        set_constants(u);
        on_tiles(layout, [&](Tile tile, int) {
            for (int b = tile.first; b < tile.first + tile.count; b++) {
                const int origin = from.block_of(tile.number, layout.phase[b]);
                for (int colour = 0; colour < 2; colour++)
                    u.of_colour(colour)[b] =
                        if_above(rows[2 * tile.kind + colour].damping, 0, old.of_colour(colour)[origin], 0);
            }
        });
    });
}

// Replace `field`, which holds an older state, by now + factor·(now − older); if `feasible`, by its projection.
// Like `resample`, this leaves 0 at the ghosts, since an exchange fills in only the phases that their owners list.
inline void extrapolate(const Layout &layout, Array present, Array field, double factor, bool feasible) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        const auto rows = layout.grid->rows.as<const typename S::Rows>();
        on_tiles(layout, [&](Tile tile, int) {
            for (int colour = 0; colour < 2; colour++) {
                const Span<const V> now = present.as<const V>().of_colour(colour);
                const Span<V> u(&field.as<V>().of_colour(colour)[tile.first], tile.count);
                const V own = rows[2 * tile.kind + colour].damping;
                for (int i = 0; i < tile.count; i++)
                    u[i] = now[tile.first + i] + V(factor) * (now[tile.first + i] - u[i]);
                if (feasible) with_count(tile.count, [&](auto n) { project<n()>(u, tile.count); });
                for (int i = 0; i < tile.count; i++) u[i] = if_above(own, 0, u[i], 0);
            }
        });
    });
}

// Make each node's fractions sum to 1 exactly, in any order and precision: drop those that are only rounding, round
// the rest to the last digit of 1, and give what is then missing to the largest.
inline void round_off(const Layout &layout, Array field) {
    with_shape(*layout.grid, [&](auto shape) {
        using V = typename decltype(shape)::V;
        const V negligible = layout.grid->single ? 3e-7 : 1e-14;
        on_tiles(layout, [&](Tile tile, int) {
            for (int colour = 0; colour < 2; colour++) {
                const Span<V> u = field.as<V>().of_colour(colour);
                V missing = 1, most = 0;
                for (int b = tile.first; b < tile.first + tile.count; b++) {
                    u[b] = if_above(u[b], negligible, (u[b] + 1) - 1, 0);
                    missing -= u[b], most = larger(most, u[b]);
                }
                for (int b = tile.first; b < tile.first + tile.count; b++) {
                    const V gift = if_above(most, u[b], 0, missing);
                    u[b] += gift, missing -= gift;
                }
            }
        });
    });
}

}  // namespace tiles
