// There are two ways to fetch a node's neighbours: `Shuffles` on a box, and `Gathers` on any graph. Each thread has
// its own *fetcher*, which is an object of one of the two. They have the same interface:
//
//     open_tile(tile, place, next_place)   comes first on each tile, and says whose rows to prefetch.
//     for_each_group<STAGE>(stage, work)   calls work(group) for the groups of a stage of a sweep, or with ALL for
//                                          every group. STAGE is the stage again, or ANY.
//     sum_neighbours(group, count, sums)   gives Σ weight·u over each node's neighbours, for the first `count` phases.
//     for_each_link(group, work)           calls work(link, weight) for each link from a group's nodes to neighbours.
//     neighbour(group, link, i, of)        gives phase i at such a link's other end, in the field of the fetcher `of`.
//                                          That is this one, or another on the same tile. Neither is RELATIVE.
//     update_copy(group, count, values)    must follow each change of a group's values.
//
// A RELATIVE fetcher reads each phase's difference from the tile's last phase, which spares the work for that one.
#pragma once

#include <utility>

#include "layout.hpp"

namespace tiles {

constexpr int ALL = -1;

// Work is compiled separately for each colour of a brick, except with ANY. There the colour is a variable, which is a
// little slower and compiles in half the time. It serves the tiles with many phases, which are rare and the most code.
constexpr int ANY = -2;

// Shuffles fetches neighbours on bricks. A brick's nodes are red and black like a chessboard, and those are its two
// groups. So every neighbour of a vector's nodes is in the other group's vector, of this tile or the next.
// The weights are stored by kind, group and border.
template <class Real, int DIM, bool RELATIVE> struct Shuffles {
    using V = Vector<Real>;
    static constexpr int LANES = V::LANES;
    static constexpr int DIMENSION = DIM;
    static constexpr int STAGES = 2;
    static constexpr bool SKIPS_TILES = false;  // A brick takes so little time that skipping it gains nothing.
    static constexpr int BORDERS = 2 * DIM;     // the low and the high one along x, then along y and z
    static constexpr int PREFETCH_BLOCKS = 24;  // how far ahead memory is asked for

    // These are the sides of a brick. All are even, so that the colours of neighbouring tiles agree.
    static constexpr int Z = DIM - 1;
    static constexpr int Y = LANES >= 8 * Z ? 4 : 2;
    static constexpr int X = 2 * LANES / Y / Z;
    static constexpr int SIDE[3] = {X, Y, Z};

    // Return a node's coordinate in its brick. Nodes are counted with x fastest, and each two in a row share a lane.
    static constexpr int coordinate(int colour, int lane, int axis) {
        const int y = 2 * lane / X % Y;
        const int z = 2 * lane / X / Y;
        if (axis == 0) return 2 * lane % X + (colour + y + z) % 2;
        return axis == 1 ? y : z;
    }

    // Return the lane of a node's neighbour towards a border, plus LANES if that neighbour is in the next tile.
    static constexpr int neighbour_lane(int colour, int lane, int border) {
        int position[3] = {coordinate(colour, lane, 0), coordinate(colour, lane, 1), coordinate(colour, lane, 2)};
        const int axis = border / 2;
        const int side = SIDE[axis];
        const int moved = position[axis] + (border % 2 ? 1 : -1);
        const bool leaves_brick = moved < 0 || moved == side;
        position[axis] = (moved + side) % side;
        return (position[0] + X * (position[1] + Y * position[2])) / 2 + (leaves_brick ? LANES : 0);
    }

    Grouped<const V> u;
    Span<const V> u_by_group[2];
    Span<const V> weights;
    Span<const int> links;
    Tile tile;

    // Return the number of vectors of workspace that a fetcher needs. Shuffles need none.
    static Index workspace_size(const Layout &) { return 0; }

    Shuffles(const Layout &layout, Array field, Span<V>)
        : u(field, *layout.grid), u_by_group{u[0], u[1]}, weights(layout.grid->weights), links(layout.links) {}

    // Return the number of groups of a tile.
    static constexpr int groups() { return 2; }

    // Make this tile the current one.
    INLINE void open_tile(Tile opened, Index, Index) { tile = opened; }

    // Call work(colour) for the red nodes in stage 0, for the black ones in stage 1, and for both with ALL.
    template <int STAGE, class Work> INLINE void for_each_group(int stage, Work work) const {
        if constexpr (STAGE == ANY) {
            const int first = stage == ALL ? 0 : stage;
            const int stop = stage == ALL ? 2 : stage + 1;
#pragma GCC unroll 1
            for (int colour = first; colour < stop; colour++) work(colour);
        } else {
            if constexpr (STAGE != 1) work(std::integral_constant<int, 0>());
            if constexpr (STAGE != 0) work(std::integral_constant<int, 1>());
        }
    }

    // Set sums[i] to Σ weight·u_i over the neighbours of the nodes of one colour, for i < count.
    template <class Group, class Sums> INLINE void sum_neighbours(Group colour, int count, Sums &sums) const {
        const Span<const V> weight = weights.subspan(Index(2 * tile.kind + colour) * BORDERS, BORDERS);
        V last[BORDERS + 1] = {};
        V values[BORDERS + 1];
        if constexpr (RELATIVE) load_phase(1 - colour, count, last);
        UNROLLED(i, count) {
            load_phase(1 - colour, i, values);
            if constexpr (RELATIVE) UNROLLED(k, BORDERS + 1) values[k] -= last[k];
            sums[i] = sum_over_borders(colour, weight, values, std::make_integer_sequence<int, DIM>());
        }
    }

    // Call work(border, weight) for each border. The border is a compile-time constant.
    template <int BORDER = 0, class Work> INLINE void for_each_link(int colour, Work work) const {
        work(std::integral_constant<int, BORDER>(), weights[Index(2 * tile.kind + colour) * BORDERS + BORDER]);
        if constexpr (BORDER + 1 < BORDERS) for_each_link<BORDER + 1>(colour, work);
    }

    // Return the tile's phase i at each node's neighbour towards a border.
    template <int BORDER>
    INLINE V neighbour(int colour, std::integral_constant<int, BORDER>, int i, const Shuffles &of) const {
        const Span<const V> field = of.u_by_group[1 - colour];
        V values[BORDERS + 1];
        values[BORDER] = field[links[tile.first_link + i * BORDERS + BORDER]];
        values[BORDERS] = field[tile.first + i];
        if constexpr (BORDER == BORDERS - 1) prefetch(field, i);
        return neighbours_towards<BORDER>(colour, values);
    }

    // Do nothing, since shuffles read the field itself.
    template <class Values> INLINE void update_copy(int, int, Values &) const {}

  private:
    // Load one group's vectors of the tile's phase i: from across each border, and then from the tile itself.
    INLINE void load_phase(int group, int i, V *values) const {
        UNROLLED(border, BORDERS) values[border] = u_by_group[group][links[tile.first_link + i * BORDERS + border]];
        values[BORDERS] = u_by_group[group][tile.first + i];
        prefetch(u_by_group[group], i);
    }

    // The last border leads to tiles that no sweep has touched yet, in an order that the processor cannot foresee.
    INLINE void prefetch(Span<const V> field, int i) const {
        const Index later = std::min<Index>(tile.first_link + (i + PREFETCH_BLOCKS + 1) * BORDERS, links.size) - 1;
        __builtin_prefetch(field.data + links[later]);
    }

    // Shuffle the loaded values so that each lane has its node's neighbour towards BORDER.
    template <int COLOUR, int BORDER, int... LANE>
    static INLINE V shuffle(const V *values, std::integer_sequence<int, LANE...>) {
        return V::template shuffle<neighbour_lane(COLOUR, LANE, BORDER)...>(values[BORDERS], values[BORDER]);
    }

    // Return each node's neighbour towards BORDER. Only along x does the shuffle depend on the colour.
    template <int BORDER> static INLINE V neighbours_towards(int colour, const V *values) {
        constexpr auto lanes = std::make_integer_sequence<int, LANES>();
        if (BORDER < 2 && colour) return shuffle<1, BORDER>(values, lanes);
        return shuffle<0, BORDER>(values, lanes);
    }

    // Return the weighted sum of each node's two neighbours along every axis.
    template <int... AXIS>
    static INLINE V sum_over_borders(int colour, Span<const V> weight, const V *values,
                                     std::integer_sequence<int, AXIS...>) {
        return ((weight[2 * AXIS] * neighbours_towards<2 * AXIS>(colour, values) +
                 weight[2 * AXIS + 1] * neighbours_towards<2 * AXIS + 1>(colour, values)) +
                ...);
    }
};

// Gathers fetches neighbours on patches. A patch's own vectors, and then those of its *halo* in other patches, are
// copied side by side. A neighbour's index among the copies is then the same on every layout. A group has a *slot* for
// each neighbour of its nodes, with four weights and four such indices, which are its `sources`.
template <bool RELATIVE> struct Gathers {
    using V = Vector<double>;
    static constexpr int DIMENSION = 0;  // as in `Grid`
    static constexpr int STAGES = 1;     // the stages in which any one tile takes part
    static constexpr bool SKIPS_TILES = true;

    const Layout &layout;
    const Grid &grid;
    Grouped<const V> u;
    Span<const V> weights;
    Span<const uint16_t> sources;
    Span<const int> slot_start;  // by group of the current tile
    Span<V> copies;              // by phase
    Index copies_per_phase;
    Index prefetch_offset;  // from this tile's slots to the next one's

    // Return the number of vectors of workspace that a fetcher needs for its copies.
    static Index workspace_size(const Layout &layout) {
        return Index(layout.grid->groups + layout.grid->max_halo_size) * layout.max_blocks;
    }

    Gathers(const Layout &field_layout, Array field, Span<V> workspace)
        : layout(field_layout), grid(*field_layout.grid), u(field, grid), weights(grid.weights), sources(grid.sources),
          copies(workspace) {}

    // Return the number of groups of a tile.
    INLINE int groups() const { return grid.groups; }

    // Make this tile the current one, and copy its vectors and those of its halo.
    INLINE void open_tile(Tile tile, Index place, Index next_place) {
        const int count = tile.count;
        const int last = count - 1;
        const Span<const int> from = layout.copy_sources_of(place);
        const Span<const V> all = u.all;
        const Span<V> to = copies;
        const Index n_vectors = from.size / count;
        for (Index k = 0; k < n_vectors; k++) {
            const V reference = RELATIVE ? all[from[k * count + last]] : V(0);
            UNROLLED(i, RELATIVE ? last : count) to[i * n_vectors + k] = all[from[k * count + i]] - reference;
        }
        copies_per_phase = n_vectors;

        slot_start = grid.slot_start.subspan(Index(tile.kind) * grid.groups, grid.groups + 1);
        next_place = std::min(next_place, layout.tiles.size - 1);
        prefetch_offset = grid.slot_start[Index(layout.tiles[next_place].kind) * grid.groups] - slot_start[0];
    }

    // Call work(group) for every group, since a patch is relaxed within one stage.
    template <int, class Work> INLINE void for_each_group(int, Work work) const {
        for (int group = 0; group < grid.groups; group++) work(group);
    }

    // Set sums[i] to Σ weight·u_i over the neighbours of a group's nodes, for i < count.
    template <class Sums> INLINE void sum_neighbours(int group, int count, Sums &sums) const {
        UNROLLED(i, count) sums[i] = 0;
        const Index first = slot_start[group];
        const Index stop = slot_start[group + 1];
        for (Index slot = first; slot < stop; slot++) {
            __builtin_prefetch(weights.data + slot + prefetch_offset);
            __builtin_prefetch(sources.data + 4 * (slot + prefetch_offset));
            UNROLLED(i, count) sums[i] += weights[slot] * neighbour(group, slot, i, *this);
        }
    }

    // Call work(slot, weight) for each of a group's slots.
    template <class Work> INLINE void for_each_link(int group, Work work) const {
        const Index stop = slot_start[group + 1];
        for (Index slot = slot_start[group]; slot < stop; slot++) work(slot, weights[slot]);
    }

    // Return the tile's phase i at each node's neighbour in a slot.
    INLINE V neighbour(int, Index slot, int i, const Gathers &of) const {
        const V *phase_copies = of.copies.subspan(i * copies_per_phase, copies_per_phase).data;
        return V::gather(reinterpret_cast<const double *>(phase_copies), sources.subspan(4 * slot, 4).data);
    }

    // Copy a group's new values, relative to values[count], so that the later groups see them.
    template <class Values> INLINE void update_copy(int group, int count, Values &values) const {
        UNROLLED(i, count) copies[i * copies_per_phase + group] = values[i] - values[count];
    }
};

// A Tag passes a type to a generic lambda.
template <class Fetcher> struct Tag {
    using Type = Fetcher;
};

// Call work(tag) with the type of the grid's fetcher, so that the work is compiled for each. Patches have four lanes.
template <bool RELATIVE, class Work> auto dispatch_fetcher(const Grid &grid, Work work) {
    if constexpr (Vector<double>::LANES == 4)
        if (grid.dim == 0) return work(Tag<Gathers<RELATIVE>>());
    if (grid.dim == 2)
        return grid.single ? work(Tag<Shuffles<float, 2, RELATIVE>>()) : work(Tag<Shuffles<double, 2, RELATIVE>>());
    return grid.single ? work(Tag<Shuffles<float, 3, RELATIVE>>()) : work(Tag<Shuffles<double, 3, RELATIVE>>());
}

// Return the number of a brick's nodes along an axis.
inline int brick_side(int dim, bool single, int axis) {
    if (dim == 2) return single ? Shuffles<float, 2, false>::SIDE[axis] : Shuffles<double, 2, false>::SIDE[axis];
    return single ? Shuffles<float, 3, false>::SIDE[axis] : Shuffles<double, 3, false>::SIDE[axis];
}

// A FetchLoop runs over mixed tiles, and gives each thread a fetcher and a workspace.
template <class Fetcher> struct FetchLoop {
    using V = typename Fetcher::V;
    const Layout &layout;
    Array field;
    PerThread<V> copies;
    PerThread<V> workspaces;

    // Allocate workspaces that hold `n_arrays` ByPhase each.
    FetchLoop(const Layout &field_layout, Array values, int n_arrays)
        : layout(field_layout), field(values),
          copies(field_layout.grid->threads, Fetcher::workspace_size(field_layout), 0),
          workspaces(field_layout.grid->threads, n_arrays * field_layout.max_blocks, 0) {}

    // Call work(fetcher, chunk, workspace) for each chunk of the places [first, stop).
    template <class Work> void for_each_chunk(Index first, Index stop, Work work) {
        const Grid &grid = *layout.grid;
        tiles::for_each_chunk(first, stop, grid.chunk_size, grid.threads, [&](Chunk chunk) __attribute__((flatten)) {
            Fetcher fetcher(layout, field, copies[chunk.thread]);
            work(fetcher, chunk, workspaces[chunk.thread]);
        });
    }
};

}  // namespace tiles
