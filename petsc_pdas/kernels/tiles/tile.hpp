// How a box is cut into tiles, and where their values are kept.
//
// A *tile* is a small brick of nodes, which are red and black like a chessboard. Its red nodes fill one vector and its
// black nodes another, so every neighbour of a vector's nodes is in the other colour's vector, of this tile or the
// next.
//
// A *layout* lists, for each tile, the phases that may be there. A tile with one phase is *pure*, and is only a label.
// Any other has a *block* for each of its phases. A *field* is an array of vectors, by colour and then by block.
#pragma once

#include <array>
#include <cstdint>
#include <utility>
#include <vector>

#include "loops.hpp"
#include "vectors.hpp"

namespace tiles {

// Every field starts with these blocks. ZERO and ONE stand in for the blocks that a tile does not have, and SPARE takes
// the values that another rank sends for them.
enum : int { ZERO, ONE, SPARE, FIRST_BLOCK };

template <class Number, int DIMENSIONS> struct Shape {
    using Real = Number;
    using V = Vector<Real>;
    static constexpr int DIM = DIMENSIONS, LANES = V::LANES, NODES = 2 * LANES;
    static constexpr int FACES = 2 * DIM;  // the low and the high one along x, then along y and z
    // All sides are even, so that the colours of neighbouring tiles agree.
    static constexpr int Z = DIM - 1, Y = LANES >= 8 * Z ? 4 : 2, X = NODES / Y / Z;
    static constexpr int SIDE[3] = {X, Y, Z};

    // Nodes are counted with x fastest, and each two in a row share a lane.
    static constexpr int coordinate(int colour, int lane, int axis) {
        const int y = 2 * lane / X % Y, z = 2 * lane / X / Y;
        return axis == 0 ? 2 * lane % X + (colour + y + z) % 2 : axis == 1 ? y : z;
    }
    static constexpr int depth(int colour, int lane, int face) {
        const int along = coordinate(colour, lane, face / 2);
        return face % 2 ? SIDE[face / 2] - 1 - along : along;
    }
    // The lane of a node's neighbour, plus LANES if it is in the next tile.
    static constexpr int neighbour(int colour, int lane, int face) {
        int at[3] = {coordinate(colour, lane, 0), coordinate(colour, lane, 1), coordinate(colour, lane, 2)};
        at[face / 2] = (at[face / 2] + (face % 2 ? 1 : SIDE[face / 2] - 1)) % SIDE[face / 2];
        return (at[0] + X * (at[1] + Y * at[2])) / 2 + (depth(colour, lane, face) ? 0 : LANES);
    }
    // For each face, a bit for each node at this depth below it. The black nodes have the upper bits.
    static constexpr std::array<uint32_t, FACES> layers(int below) {
        std::array<uint32_t, FACES> bits{};
        for (int face = 0; face < FACES; face++)
            for (int node = 0; node < NODES; node++)
                bits[face] |= uint32_t(depth(node / LANES, node % LANES, face) == below) << node;
        return bits;
    }
    static INLINE uint32_t nodes_above(V red, V black, V bound) {
        return lanes_above(red, bound) | lanes_above(black, bound) << LANES;
    }

    // The rows of ε²·L/m for one colour of a tile. Most tiles have the same, so each *kind* is stored once.
    struct Rows {
        V weight[FACES];  // minus the entry for the neighbour towards each face
        V diagonal;       // their sum
        V mass;           // over the largest
        V damping;        // a factor on ω. It is 0 unless the node is an unknown of this rank
    };

    // Σ weight·u over the neighbours of one block's nodes of a colour. `other` is the other colour's half of the field.
    template <int COLOUR> static INLINE V around(const Rows &rows, Span<const V> other, int block, const int *next) {
        return over_faces<COLOUR>(rows, other, other[block], next, std::make_integer_sequence<int, DIM>());
    }

  private:
    template <int COLOUR, int FACE, int... LANE>
    static INLINE V towards(V own, V next, std::integer_sequence<int, LANE...>) {
        return V::template shuffled<neighbour(COLOUR, LANE, FACE)...>(own, next);
    }
    template <int COLOUR, int... AXIS> static INLINE V over_faces(const Rows &rows, Span<const V> other, V own,
                                                                  const int *next,
                                                                  std::integer_sequence<int, AXIS...>) {
        constexpr auto all = std::make_integer_sequence<int, LANES>();
        return ((rows.weight[2 * AXIS] * towards<COLOUR, 2 * AXIS>(own, other[next[2 * AXIS]], all) +
                 rows.weight[2 * AXIS + 1] * towards<COLOUR, 2 * AXIS + 1>(own, other[next[2 * AXIS + 1]], all)) +
                ...);
    }
};

// A rank's tiles, numbered with x fastest. A node's *address* is its tile times NODES, plus its colour times LANES,
// plus its lane.
struct Grid {
    int dim = 2, phases = 0, threads = 1;
    bool single = false;            // precision
    int count[3] = {1, 1, 1};       // of tiles along each axis
    bool wraps[3] = {};             // whether the last tile along an axis is next to the first
    Span<const int> kind;           // for each tile. Kind 0 has no unknown, though it may have ghosts
    Array rows;                     // by kind and colour
    Span<const double> mass;        // by kind and node, as a fraction of the domain
    Span<const uint32_t> unknowns;  // by kind, a bit for each node

    // The tiles across each face, or −1.
    void neighbours(int tile, int *next) const {
        for (int axis = 0, stride = 1, rest = tile; axis < dim; stride *= count[axis], rest /= count[axis], axis++) {
            const int at = rest % count[axis], last = count[axis] - 1;
            next[2 * axis] = at > 0 ? tile - stride : wraps[axis] ? tile + last * stride : -1;
            next[2 * axis + 1] = at < last ? tile + stride : wraps[axis] ? tile - last * stride : -1;
        }
    }
};

// Call work(shape) with the grid's shape of tile, so that the work is compiled for each.
template <class Work> auto with_shape(const Grid &grid, Work work) {
    if (grid.dim == 2) return grid.single ? work(Shape<float, 2>()) : work(Shape<double, 2>());
    return grid.single ? work(Shape<float, 3>()) : work(Shape<double, 3>());
}

inline int tile_side(int dim, bool single, int axis) {
    Grid grid;
    grid.dim = dim, grid.single = single;
    return with_shape(grid, [=](auto shape) { return shape.SIDE[axis]; });
}

struct Tile {
    int number, kind;
    int first, count;  // its blocks, by ascending phase
};

struct Layout {
    const Grid *grid = nullptr;
    std::vector<int> place_store, phase_store, next_store;
    std::vector<Tile> tile_store;
    Span<int> place;  // for each tile of the grid, its place in `tiles`; or, if it is pure, −1 − its phase
    Span<Tile> tiles;
    Span<int> phase;  // for each block
    Span<int> next;   // for each block and face, the same phase's block in the next tile
    int most = 1;     // blocks on one tile

    int block_of(int tile, int wanted) const {
        if (place[tile] < 0) return ~place[tile] == wanted ? ONE : ZERO;
        const Tile &found = tiles[place[tile]];
        int result = ZERO;
        for (int block = found.first; block < found.first + found.count; block++)
            result = phase[block] == wanted ? block : result;
        return result;
    }
};

// Call work(count) with a count that is known to the compiler if it is small, and otherwise with the constant 0.
template <int N = 2, class Work> INLINE void with_count(int count, Work work) {
    if constexpr (N > 7)
        work(std::integral_constant<int, 0>());
    else if (count == N)
        work(std::integral_constant<int, N>());
    else
        with_count<N + 1>(count, work);
}

}  // namespace tiles
