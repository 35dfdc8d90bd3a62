// Make layouts: decide which phases each tile lists, and link their blocks.
#pragma once

#include <algorithm>
#include <climits>
#include <cstdint>
#include <vector>

#include "tile.hpp"

namespace tiles {

// The phases of one tile, as they are collected. `seen` has the last tile on which each phase was.
struct Collector {
    Span<int> seen, phases;
    int tile, count = 0;

    INLINE void add(int phase, bool wanted = true) {  // without a branch, which could not be predicted
        phases[count] = phase;
        count += wanted & (seen[phase] != tile);
        seen[phase] = wanted ? tile : seen[phase];
    }
    void sort() {
        for (int k = 1; k < count; k++)
            for (int j = k; j > 0; j--) {
                const int before = phases[j - 1], after = phases[j];
                phases[j - 1] = std::min(before, after), phases[j] = std::max(before, after);
            }
    }
};

// Fill the layout with what collect(tile, collector) adds. A tile that gets nothing has the label `grid.phases`.
template <class Collect> void fill(Layout &layout, const Grid &grid, Collect collect) {
    struct Found {
        std::vector<Tile> tiles;
        std::vector<int> phases;
        Index first_tile, first_block;
    };
    const Index count = grid.kind.size;
    layout.grid = &grid;
    layout.place_store.resize(count), layout.place = layout.place_store;
    std::vector<Found> found(chunks_of(count));
    PerThread<int> seen(grid.threads, grid.phases + 1, -1), lists(grid.threads, grid.phases + 2, 0);
    in_chunks(count, grid.threads, [&](Chunk chunk) {
        Found here{};
        here.tiles.reserve(CHUNK), here.phases.reserve(4 * CHUNK);
        for (int tile = chunk.first; tile < chunk.stop; tile++) {
            Collector list{seen[chunk.thread], lists[chunk.thread], tile};
            collect(tile, list);
            layout.place[tile] = ~(list.count ? list.phases[0] : grid.phases);
            if (list.count < 2) continue;
            list.sort();
            here.tiles.push_back({tile, grid.kind[tile], int(here.phases.size()), list.count});
            for (int k = 0; k < list.count; k++) here.phases.push_back(list.phases[k]);
        }
        found[chunk.number] = std::move(here);
    });

    Index tiles = 0, blocks = FIRST_BLOCK;
    for (Found &here : found) {
        here.first_tile = tiles, here.first_block = blocks;
        tiles += here.tiles.size(), blocks += here.phases.size();
    }
    if (blocks > INT_MAX) throw std::bad_alloc();
    layout.tile_store.resize(tiles), layout.tiles = layout.tile_store;
    layout.phase_store.resize(blocks, grid.phases), layout.phase = layout.phase_store;

    // Within a chunk, tiles with equally many phases come together, so that the processor can predict that number.
    PerThread<int> most(grid.threads, 1, 1);
    in_chunks(count, grid.threads, [&](Chunk chunk) {
        const Found &here = found[chunk.number];
        const Span<const int> phases = here.phases;
        int place = here.first_tile, block = here.first_block;
        for (int wanted = 2, following; wanted < INT_MAX; wanted = following) {
            following = INT_MAX;
            for (const Tile &tile : here.tiles) {
                following = std::min(following, tile.count > wanted ? tile.count : INT_MAX);
                if (tile.count != wanted) continue;
                layout.place[tile.number] = place;
                layout.tiles[place++] = {tile.number, tile.kind, block, wanted};
                for (int k = 0; k < wanted; k++) layout.phase[block++] = phases[tile.first + k];
                most[chunk.thread][0] = std::max(most[chunk.thread][0], wanted);
            }
        }
    });
    for (int thread = 0; thread < grid.threads; thread++) layout.most = std::max(layout.most, most[thread][0]);
}

// Beyond a wall the weights are 0. A link there is ONE, so that ZERO always means a tile that lacks the phase.
inline void link(Layout &layout) {
    const Grid &grid = *layout.grid;
    const Index faces = 2 * grid.dim;
    layout.next_store.resize(layout.phase.size * faces, ZERO), layout.next = layout.next_store;
    PerThread<int> blocks(grid.threads, grid.phases + 1, SPARE);
    in_chunks(layout.tiles.size, grid.threads, [&](Chunk chunk) {
        const Span<int> own = blocks[chunk.thread];  // each phase's block on the tile at hand
        int ignored;
        const auto set = [&](int phase, int face, int block) {
            *(own[phase] == SPARE ? &ignored : &layout.next[own[phase] * faces + face]) = block;
        };
        for (Index k = chunk.first; k < chunk.stop; k++) {
            const Tile tile = layout.tiles[k];
            int across[6];
            grid.neighbours(tile.number, across);
            for (int b = tile.first; b < tile.first + tile.count; b++) own[layout.phase[b]] = b;
            for (int face = 0; face < faces; face++) {
                if (across[face] < 0) {
                    for (int b = tile.first; b < tile.first + tile.count; b++) layout.next[b * faces + face] = ONE;
                } else if (const int place = layout.place[across[face]]; place < 0) {
                    set(~place, face, ONE);
                } else {
                    const Tile other = layout.tiles[place];
                    for (int b = other.first; b < other.first + other.count; b++) set(layout.phase[b], face, b);
                }
            }
            for (int b = tile.first; b < tile.first + tile.count; b++) own[layout.phase[b]] = SPARE;
        }
    });
}

// Where each block's phase is: the bit PRESENT if it is anywhere on the tile, and a bit for each face that it is near.
// Near is on the face, or above `spreading` one node further in.
constexpr uint8_t PRESENT = 64;

inline void find_extents(const Layout &layout, Array field, double spreading, Span<uint8_t> extents) {
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        constexpr auto outer = S::layers(0), inner = S::layers(1);
        const Span<const V> red = field.as<const V>().of_colour(0), black = field.as<const V>().of_colour(1);
        in_chunks(layout.tiles.size, layout.grid->threads, [&](Chunk chunk) {
            for (Index k = chunk.first; k < chunk.stop; k++) {
                const Tile tile = layout.tiles[k];
                const uint32_t own = layout.grid->unknowns[tile.kind];
                int found = 0, last = 0;
                for (int b = tile.first; b < tile.first + tile.count; b++) {
                    const uint32_t present = own & S::nodes_above(magnitude(red[b]), magnitude(black[b]), 0);
                    const uint32_t high = own & S::nodes_above(red[b], black[b], spreading);
                    uint8_t bits = present ? PRESENT : 0;
                    for (int face = 0; face < S::FACES; face++)
                        bits |= uint8_t(((present & outer[face]) | (high & inner[face])) != 0) << face;
                    extents[b] = bits, found += present != 0, last = present ? b : last;
                }
                // As for a pure tile, so that what is listed does not depend on the layout that the field was on.
                if (found == 1) extents[last] = 2 * PRESENT - 1;
            }
        });
    });
}

// A field, as far as listing needs it.
struct Support {
    const Layout *layout = nullptr;
    Span<const uint8_t> extents;

    INLINE void collect(int tile, uint8_t bit, Collector &list) const {
        if (const int place = layout->place[tile]; place < 0) {
            list.add(~place, layout->grid->kind[tile] != 0);
        } else {
            const Tile found = layout->tiles[place];
            for (int b = found.first; b < found.first + found.count; b++) list.add(layout->phase[b], extents[b] & bit);
        }
    }
};

// List on each tile: the phases of `main` that are on it or near it in the next tiles; those of `second`, if it has
// a layout, that are on it; and each of `phases` that is on it or next to it, at its entry of `addresses`.
inline void list_near(Layout &layout, Support main, Support second, Span<const int> addresses, Span<const int> phases) {
    const Grid &grid = *main.layout->grid;
    struct Extra {
        int phase, before;
    };
    std::vector<int> last_store(addresses.size ? grid.kind.size : 0, -1);  // each tile's extras form a linked list
    std::vector<Extra> extra_store;
    const Span<int> last = last_store;
    with_shape(grid, [&](auto shape) {
        using S = decltype(shape);
        constexpr auto outer = S::layers(0);
        const auto add = [&](int tile, int phase) {
            for (int k = last[tile]; k >= 0; k = Span<Extra>(extra_store)[k].before)
                if (extra_store[k].phase == phase) return;
            extra_store.push_back({phase, last[tile]});
            last[tile] = extra_store.size() - 1;
        };
        int across[6], known = -1;
        for (Index k = 0; k < addresses.size; k++) {
            const int tile = addresses[k] / S::NODES;
            if (tile != known) grid.neighbours(known = tile, across);
            add(tile, phases[k]);
            for (int face = 0; face < S::FACES; face++)
                if (outer[face] >> addresses[k] % S::NODES & 1 && across[face] >= 0) add(across[face], phases[k]);
        }
    });
    const Span<Extra> extras = extra_store;
    fill(layout, grid, [&](int tile, Collector &list) {
        int across[6];
        grid.neighbours(tile, across);
        main.collect(tile, PRESENT, list);
        for (int face = 0; face < 2 * grid.dim; face++)
            if (across[face] >= 0) main.collect(across[face], 1 << (face ^ 1), list);
        if (second.layout) second.collect(tile, PRESENT, list);
        for (int k = last.size ? last[tile] : -1; k >= 0; k = extras[k].before) list.add(extras[k].phase);
    });
    link(layout);
}

// Whether some phase is above `spreading` on a face beyond which it is not listed.
inline bool is_cramped(const Layout &layout, Array field, double spreading) {
    PerThread<uint32_t> found(layout.grid->threads, 1, 0);
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        using V = typename S::V;
        constexpr auto outer = S::layers(0);
        const Span<const V> red = field.as<const V>().of_colour(0), black = field.as<const V>().of_colour(1);
        in_chunks(layout.tiles.size, layout.grid->threads, [&](Chunk chunk) {
            uint32_t bits = 0;
            for (Index k = chunk.first; k < chunk.stop; k++) {
                const Tile tile = layout.tiles[k];
                for (int b = tile.first; b < tile.first + tile.count; b++) {
                    uint32_t rim = 0;
                    for (int face = 0; face < S::FACES; face++)
                        rim |= layout.next[Index(b) * S::FACES + face] == ZERO ? outer[face] : 0;
                    bits |= rim & layout.grid->unknowns[tile.kind] & S::nodes_above(red[b], black[b], spreading);
                }
            }
            found[chunk.thread][0] |= bits;
        });
    });
    for (int thread = 0; thread < layout.grid->threads; thread++)
        if (found[thread][0]) return true;
    return false;
}

// For each address, the phases that its tile lists, as pairs: the address's place among `addresses`, and the phase.
// With `extents`, only the phases that are present.
inline std::vector<int> phases_at(const Layout &layout, Span<const int> addresses, Span<const uint8_t> extents) {
    const int nodes = with_shape(*layout.grid, [](auto shape) { return shape.NODES; });
    std::vector<int> pairs;
    pairs.reserve(6 * addresses.size);
    for (int k = 0; k < addresses.size; k++) {
        if (const int place = layout.place[addresses[k] / nodes]; place < 0) {
            pairs.push_back(k), pairs.push_back(~place);
        } else {
            const Tile tile = layout.tiles[place];
            for (int b = tile.first; b < tile.first + tile.count; b++)
                if (!extents.size || extents[b] & PRESENT) pairs.push_back(k), pairs.push_back(layout.phase[b]);
        }
    }
    return pairs;
}

// For each of those pairs, its place in a flattened field. With `to_write`, the constant blocks give way to SPARE.
inline void find_places(const Layout &layout, Span<const int> addresses, Span<const int> pairs, bool to_write,
                        Span<Index> places) {
    with_shape(*layout.grid, [&](auto shape) {
        for (Index k = 0; k < places.size; k++) {
            const int address = addresses[pairs[2 * k]],
                      block = layout.block_of(address / shape.NODES, pairs[2 * k + 1]);
            const Index vector =
                address / shape.LANES % 2 * layout.phase.size + (to_write ? std::max<int>(block, SPARE) : block);
            places[k] = vector * shape.LANES + address % shape.LANES;
        }
    });
}

}  // namespace tiles
