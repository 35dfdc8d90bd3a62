// This file moves fields: from and to a Table, from one layout to another, and from one step to the next.
#pragma once

#include "listing.hpp"
#include "simplex.hpp"

namespace tiles {

// Call work(u, vector, groups), where u views the field in the grid's precision. `dispatch_shape` explains the rest.
template <class Work> void dispatch_field(const Layout &layout, Array field, Work work) {
    const Grid &grid = *layout.grid;
    grid.dispatch_shape([&](auto vector, auto groups) {
        work(Grouped<decltype(vector)>(field, grid), vector, groups);
    });
}

// Fill in the blocks with which every field starts.
template <class V> void set_constant_blocks(Grouped<V> u, int groups) {
    for (int group = 0; group < groups; group++) {
        u(group, SPARE) = 0;
        u(group, ZERO) = 0;
        u(group, ONE) = 1;
    }
}

// A TableView views the arrays of a Table, which kernels/structures.py describes.
struct TableView {
    Span<const int> row;
    Span<const int> start;
    Span<const int> phase;
    Span<const double> value;

    // Call work(phase, value) for each entry of a node. The node −1 has none.
    template <class Work> INLINE void for_each_entry(int node, Work work) const {
        if (node < 0) return;
        for (int entry = start[row[node]]; entry < start[row[node] + 1]; entry++) work(phase[entry], value[entry]);
    }
};

// List on each tile the phases that the table has there. The blocks are not linked.
inline void list_table(Layout &layout, const Grid &grid, const TableView &table) {
    build_layout(layout, grid, [&](int tile, Collector &collector) {
        int last_row = -1;  // All the pure nodes of one phase share a row, which need not be read again.
        for (const int node : grid.node.subspan(Index(tile) * grid.nodes_per_tile(), grid.nodes_per_tile())) {
            if (node < 0 || table.row[node] == last_row) continue;
            last_row = table.row[node];
            table.for_each_entry(node, [&](int phase, double) { collector.add(phase); });
        }
    });
}

// Copy a table into a field whose layout lists all its phases.
inline void read_table(const Layout &layout, const TableView &table, Array field) {
    const Grid &grid = *layout.grid;
    dispatch_field(layout, field, [&](auto u, auto vector, auto groups) {
        constexpr int LANES = decltype(vector)::LANES;
        set_constant_blocks(u, groups);
        PerThread<int> workspaces(grid.threads, grid.phases, 0);
        layout.for_each_tile([&](Tile tile, Index, int thread) {
            const Span<int> block_of_phase = workspaces[thread];
            for (int block = tile.first; block < tile.first + tile.count; block++) {
                block_of_phase[layout.phase[block]] = block;
                for (int group = 0; group < groups; group++) u(group, block) = 0;
            }

            for (int k = 0; k < grid.nodes_per_tile(); k++) {
                const int node = grid.node[Index(tile.number) * grid.nodes_per_tile() + k];
                table.for_each_entry(node, [&](int phase, double value) {
                    u(k / LANES, block_of_phase[phase]).set(k % LANES, value);
                });
            }
        });
    });
}

// Label each node with its phase if it has only one, and otherwise with minus the number of its phases.
// The field must have no negative value.
inline void write_labels(const Layout &layout, Array field, Span<int> labels) {
    const Grid &grid = *layout.grid;
    dispatch_field(layout, field, [&](auto u, auto vector, auto groups) {
        using V = decltype(vector);
        grid.for_each_chunk(layout.place.size, [&](Chunk chunk) {
            for (Index tile = chunk.first; tile < chunk.stop; tile++)
                for (int group = 0; group < groups; group++) {
                    V label = ~layout.place[tile];  // Even single precision holds every phase's number exactly.
                    if (layout.place[tile] >= 0) {
                        const Tile mixed = layout.tiles[layout.place[tile]];
                        V n_present = 0;
                        for (int block = mixed.first; block < mixed.first + mixed.count; block++) {
                            n_present += if_greater(u(group, block), 0, 1, 0);
                            label = if_greater(u(group, block), 0, layout.phase[block], label);
                        }
                        label = if_greater(n_present, 1, 0 - n_present, label);
                    }

                    for (int lane = 0; lane < V::LANES; lane++) {
                        const int node = grid.node[(tile * groups + group) * V::LANES + lane];
                        if (node >= 0) labels[node] = int(label[lane]);
                    }
                }
        });
    });
}

// Fill in the phases and values of a table that was allocated from the field's labels.
inline void write_entries(const Layout &layout, Array field, const TableView &table, Span<int> phases,
                          Span<double> values) {
    const Grid &grid = *layout.grid;
    dispatch_field(layout, field, [&](auto u, auto vector, auto) {
        constexpr int LANES = decltype(vector)::LANES;
        layout.for_each_tile([&](Tile tile, Index, int) {
            for (int k = 0; k < grid.nodes_per_tile(); k++) {
                const int node = grid.node[Index(tile.number) * grid.nodes_per_tile() + k];
                if (node < 0 || table.row[node] < grid.phases) continue;

                // Every block is written, and a zero is then overwritten by the next. That avoids a branch.
                const int stop = table.start[table.row[node] + 1];
                int entry = table.start[table.row[node]];
                for (int block = tile.first; entry < stop; block++) {
                    phases[entry] = layout.phase[block];
                    values[entry] = u(k / LANES, block)[k % LANES];
                    entry += values[entry] > 0;
                }
            }
        });
    });
}

// Return a field's value for a phase at an address. It is 0 on a pure tile, or if the tile does not list the phase.
inline double read_value(const Layout &layout, Array field, int address, int phase) {
    const Grid &grid = *layout.grid;
    const int block = layout.find_block(address / grid.nodes_per_tile(), phase);
    if (block < FIRST_BLOCK) return 0;
    const Index group = address % grid.nodes_per_tile() / grid.lanes;
    const Index index = (group * layout.phase.size + block) * grid.lanes + address % grid.lanes;
    return grid.single ? field.as<const float>()[index] : field.as<const double>()[index];
}

// Return the value at an address from vectors that are stored by tile. It is 0 on a pure tile.
inline double read_tile_value(const Layout &layout, Array by_tile, int address) {
    const Grid &grid = *layout.grid;
    const int place = layout.place[address / grid.nodes_per_tile()];
    if (place < 0) return 0;
    const Index group = address % grid.nodes_per_tile() / grid.lanes;
    const Index index = (group * layout.tiles.size + place) * grid.lanes + address % grid.lanes;
    return grid.single ? by_tile.as<const float>()[index] : by_tile.as<const double>()[index];
}

// Find, for each block, the block of the source layout that has the same phase on the same tile.
inline void find_source_blocks(const Layout &layout, const Layout &source, Span<int> source_blocks) {
    layout.for_each_tile([&](Tile tile, Index, int) {
        for (int block = tile.first; block < tile.first + tile.count; block++)
            source_blocks[block] = source.find_block(tile.number, layout.phase[block]);
    });
}

// Copy a field from another layout. The copy is 0 wherever there is no unknown, at the ghosts too.
inline void copy_field(const Layout &layout, Span<const int> source_blocks, Array source_field, Array field) {
    const Grid &grid = *layout.grid;
    dispatch_field(layout, field, [&](auto u, auto vector, auto groups) {
        using V = decltype(vector);
        const Grouped<const V> source(source_field, grid);
        set_constant_blocks(u, groups);
        layout.for_each_tile([&](Tile tile, Index, int) {
            for (int group = 0; group < groups; group++) {
                const V damping = grid.rows_of<V>(tile.kind, group).damping;
                for (int block = tile.first; block < tile.first + tile.count; block++)
                    u(group, block) = if_greater(damping, 0, source(group, source_blocks[block]), 0);
            }
        });
    });
}

// Replace `field`, which holds the previous state, by current + factor·(current − previous); or, if `feasible`, by the
// projection of that. Like `copy_field`, this leaves 0 at the ghosts, since an exchange fills in only the phases that
// their owners list.
inline void extrapolate(const Layout &layout, Array current_field, Array field, double factor, bool feasible) {
    const Grid &grid = *layout.grid;
    dispatch_field(layout, field, [&](auto u, auto vector, auto groups) {
        using V = decltype(vector);
        const Grouped<const V> current(current_field, grid);
        PerThread<V> workspaces(grid.threads, layout.max_blocks, 0);
        layout.for_each_tile([&](Tile tile, Index, int thread) {
            dispatch_count<7>(tile.count, [&](auto n) {
                const int count = n() ? n() : tile.count;
                const int first = tile.first;
                Span<V> workspace = workspaces[thread];
                ByPhase<n(), V> y(workspace, count);
                for (int group = 0; group < groups; group++) {
                    const V damping = grid.rows_of<V>(tile.kind, group).damping;
                    UNROLLED(i, count) y[i] = current(group, first + i) - u(group, first + i);
                    UNROLLED(i, count) y[i] = current(group, first + i) + V(factor) * y[i];
                    if (feasible) project(y, count);
                    UNROLLED(i, count) u(group, first + i) = if_greater(damping, 0, y[i], 0);
                }
            });
        });
    });
}

// Make each node's fractions sum to 1 exactly, in any order and precision: drop those that are only rounding errors,
// round the rest to the last digit of 1, and give what is then missing to the largest.
inline void round_off(const Layout &layout, Array field) {
    dispatch_field(layout, field, [&](auto u, auto vector, auto groups) {
        using V = decltype(vector);
        const V negligible = layout.grid->single ? 3e-7 : 1e-14;
        layout.for_each_tile([&](Tile tile, Index, int) {
            for (int group = 0; group < groups; group++) {
                const Span<V> values = u.all.subspan(group * u.stride + tile.first, tile.count);
                V missing = 1;
                V max_value = 0;
                for (V &value : values) {
                    value = if_greater(value, negligible, (value + 1) - 1, 0);
                    missing -= value;
                    max_value = maximum(max_value, value);
                }

                for (V &value : values) {
                    const V correction = if_greater(max_value, value, 0, missing);
                    value += correction;
                    missing -= correction;
                }
            }
        });
    });
}

}  // namespace tiles
