// This file evaluates the energy by inclination and its exact gradient. physics/inclination.py gives the reasons.
//
// With y_i = u_i + Σ_j P_ij·u_j, where P is 1 − s off the diagonal, the energy's density at a node is A·e:
//
//     e = ½·(1 − Σ u_i·y_i) + ¼·stiffness·Σ weight·Σ Δu_i·Δy_i      the node's share of the isotropic energy
//     A = Σ u_i·N_i(p_i/ρ_i),    p_i = ε·∇y_i                        the excess of the tension's factor over 1
//
// Δ is the difference to a neighbour, and N_i is a homogeneous polynomial. On an interface, ρ is |p|. Where |p|² is
// below r = FLATNESS·e², there is no interface whose normal could count, and ρ² is (r + |p|⁴/r)/2.
#pragma once

#include <numeric>
#include <type_traits>
#include <vector>

#include "neighbours.hpp"
#include "terms.hpp"

namespace tiles {

constexpr double FLATNESS = 0.25;  // The middle of a flat interface has e² = |p|².
constexpr int MAX_DEGREE = 16;     // of the polynomials
constexpr double ABSENT = -1e30;   // Between the passes, this is the w of a phase that is not at or next to a node.

// Inclination holds all that the energy needs besides the field.
struct Inclination {
    int dim = 2;
    int degree = 4;
    double epsilon = 1;
    double stiffness = 1;  // ε²/h²
    Pairs weakness;        // P
    // For each phase, monomial and axis, this has a coefficient of N's derivative along that axis. The monomials are
    // ordered by the power of z, and then by that of y.
    Array derivatives;
    // A nodal gradient is B·Σ d·Δu. solver/vector/gradients.py explains both.
    Array metric;      // B
    Array directions;  // d, for patches only
};

// Return the gradient of a homogeneous polynomial at n. DEGREE is its degree if the compiler is to know that, or 0.
template <int DIM, int DEGREE, class V, class Real>
INLINE void differentiate(Span<const Real> coefficients, int degree, const V *n, V *slope) {
    const int order = (DEGREE ? DEGREE : degree) - 1;
    V powers[DIM][DEGREE ? DEGREE : MAX_DEGREE];
    UNROLLED(axis, DIM) {
        slope[axis] = 0;
        powers[axis][0] = 1;
        UNROLLED(k, order) powers[axis][k + 1] = powers[axis][k] * n[axis];
    }

    int next = 0;
    UNROLLED(z, DIM == 3 ? order + 1 : 1) UNROLLED(y, order + 1 - z) {
        V monomial = powers[0][order - y - z] * powers[1][y];
        if constexpr (DIM == 3) monomial = monomial * powers[2][z];
        UNROLLED(axis, DIM) slope[axis] += V(coefficients[next++]) * monomial;
    }
}

// An Incliner does the two passes over a tile. The first fills the DIM + 1 fields of `shared`: with each phase's flux
// along each axis, and with the density's derivative by e in every block. The second reads those at the neighbours.
template <class Fetcher, int DIM> struct Incliner {
    using V = typename Fetcher::V;
    using Real = std::decay_t<decltype(V()[0])>;
    static constexpr bool ON_BRICKS = Fetcher::STAGES == 2;
    static constexpr int WORKSPACE_ARRAYS = DIM + 1;
    static constexpr int PREFETCH_SLOTS = 24;  // how far ahead memory is asked for

    const Layout &layout;
    const Grid &grid;
    const Inclination &data;
    Grouped<V> w;
    Span<const Real> derivatives{data.derivatives};
    Span<const V> metric{data.metric};
    Span<const V> directions{data.directions};

    // Return one array of the workspace.
    INLINE Span<V> array(Span<V> workspace, int k) const {
        return workspace.subspan(k * layout.max_blocks, layout.max_blocks);
    }

    // Call work(axis, d) for each component of a link's d. On bricks there is only one, which is ± its weight.
    template <class Link, class Work> INLINE void for_each_axis(Link link, V weight, Work work) const {
        if constexpr (ON_BRICKS) {
            work(link / 2, link % 2 ? weight : 0 - weight);
        } else {
            __builtin_prefetch(directions.data + (link + PREFETCH_SLOTS) * DIM);
            __builtin_prefetch(directions.data + (link + PREFETCH_SLOTS) * DIM + DIM - 1);
            UNROLLED(axis, DIM) work(axis, directions[link * DIM + axis]);
        }
    }

    // Multiply x by ε·B, which is symmetric, and on bricks diagonal.
    INLINE void apply_metric(Tile tile, int group, V *x) const {
        constexpr int SIZE = ON_BRICKS ? DIM : DIM * DIM;
        const Span<const V> B = metric.subspan((Index(tile.kind) * grid.groups + group) * SIZE, SIZE);
        V product[DIM];
        UNROLLED(a, DIM) {
            product[a] = ON_BRICKS ? B[a] * x[a] : V(0);
            if constexpr (!ON_BRICKS) UNROLLED(b, DIM) product[a] += B[a * DIM + b] * x[b];
        }
        UNROLLED(a, DIM) x[a] = V(data.epsilon) * product[a];
    }

    // Add P·x to x. `copy` is overwritten.
    static INLINE void overlap(PairMatrix P, int count, Span<V> x, Span<V> copy) {
        for (int i = 0; i < count; i++) copy[i] = x[i];
        for (int i = 1, pair = 0; i < count; i++)
            for (int j = 0; j < i; j++, pair++) {
                x[i] += V(P.lower[pair]) * copy[j];
                x[j] += V(P.lower[pair]) * copy[i];
            }
    }

    // Do the first pass on one group of an open tile, and return A·e. It starts w with N·e.
    template <int DEGREE, class Group>
    INLINE V evaluate(const Fetcher &fetcher, Tile tile, PairMatrix P, Group group, Span<Grouped<V>> shared,
                      Span<V> workspace) const {
        const int count = tile.count;
        const Span<const V> u = fetcher.u[group].subspan(tile.first, count);
        const Span<V> scratch = array(workspace, DIM);
        const V damping = grid.rows_of<V>(tile.kind, group).damping;

        V squares = 0;
        V mixing = 1;
        for (int i = 0; i < count; i++) {
            const V value = u[i];
            V sums[DIM] = {};
            V own_squares = 0;
            V presence = absolute(value);
            fetcher.for_each_link(group, [&](auto link, V weight) INLINED {
                const V difference = fetcher.neighbour(group, link, i, fetcher) - value;
                own_squares += weight * difference * difference;
                presence = maximum(presence, absolute(weight * difference));
                for_each_axis(link, weight, [&](int axis, V d) INLINED { sums[axis] += d * difference; });
            });
            UNROLLED(axis, DIM) array(workspace, axis)[i] = sums[axis];
            w(group, tile.first + i) = if_greater(presence * damping, 0, 0, ABSENT);
            squares += own_squares;
            mixing -= value * value;
        }
        if (P) {
            fetcher.for_each_link(group, [&](auto link, V weight) INLINED {
                for (int i = 0; i < count; i++) scratch[i] = fetcher.neighbour(group, link, i, fetcher) - u[i];
                squares += 2 * weight * pair_form(P, count, scratch);
            });
            mixing -= 2 * pair_form(P, count, u);
            UNROLLED(axis, DIM) overlap(P, count, array(workspace, axis), scratch);
        }
        const V e = if_greater(damping, 0, 0.5 * mixing + V(0.25 * data.stiffness) * squares, 0);
        const V r = V(FLATNESS) * e * e + 1e-20;
        const V inverse_r = 1 / r;

        const int degree = DEGREE ? DEGREE : data.degree;
        const int n_coefficients = DIM * (DIM == 3 ? degree * (degree + 1) / 2 : degree);
        V A = 0;
        V by_e = 0;
        for (int i = 0; i < count; i++) {
            const int block = tile.first + i;
            if (!mask_greater(w(group, block), ABSENT)) {
                UNROLLED(axis, DIM) shared[axis](group, block) = 0;
                continue;
            }

            V n[DIM];
            V p_squared = 0;
            UNROLLED(axis, DIM) n[axis] = array(workspace, axis)[i];
            apply_metric(tile, group, n);
            UNROLLED(axis, DIM) p_squared += n[axis] * n[axis];

            // `steepness` is ∂ρ²/∂|p|², which is 1 on an interface.
            const V steepness = minimum(p_squared * inverse_r, 1);
            const V flatness = 1 - steepness;
            const V inverse_rho = 1 / square_root(p_squared + 0.5 * r * flatness * flatness);
            UNROLLED(axis, DIM) n[axis] = n[axis] * inverse_rho;

            const Index first = Index(layout.phase[block]) * n_coefficients;
            V flux[DIM];
            differentiate<DIM, DEGREE>(derivatives.subspan(first, n_coefficients), degree, n, flux);
            V radial = 0;  // This is degree·N, by Euler's theorem.
            UNROLLED(axis, DIM) radial += n[axis] * flux[axis];
            const V N = radial * V(1.0 / degree);

            // These are the derivatives of u·N·e by p, by e and by u.
            UNROLLED(axis, DIM) flux[axis] = u[i] * e * inverse_rho * (flux[axis] - radial * steepness * n[axis]);
            apply_metric(tile, group, flux);
            UNROLLED(axis, DIM) shared[axis](group, block) = flux[axis];
            const V through_r = radial * r * inverse_rho * inverse_rho * flatness * (1 - 0.5 * flatness);
            by_e += u[i] * (N - through_r);
            w(group, block) += N * e;
            A += u[i] * N;
        }
        for (int i = 0; i < count; i++) shared[DIM](group, tile.first + i) = if_greater(damping, 0, by_e, 0);
        return A * e;
    }

    // Do the second pass on one group of a tile, which completes w, and return its least value. The fetchers are open,
    // and the others read the fields of `shared`.
    template <class Group>
    INLINE V gather(const Fetcher &fetcher, Span<const Fetcher> others, Tile tile, PairMatrix P, Group group,
                    Span<V> workspace) const {
        const int count = tile.count;
        const auto own = [&](int field) { return others[field].u[group].subspan(tile.first, count); };
        const Span<const V> u = fetcher.u[group].subspan(tile.first, count);
        const Span<V> by_y = array(workspace, 0);  // the derivative by y
        const Span<V> gradient = w[group].subspan(tile.first, count);

        const V by_e = own(DIM)[0];
        const V half_stiffness = 0.5 * data.stiffness;
        for (int i = 0; i < count; i++) {
            by_y[i] = 0;
            if (!mask_greater(gradient[i], ABSENT)) continue;

            const V value = u[i];
            V diffusion = 0;
            V divergence[DIM] = {};
            V flux[DIM];
            UNROLLED(axis, DIM) flux[axis] = own(axis)[i];
            fetcher.for_each_link(group, [&](auto link, V weight) INLINED {
                // Where u differs across a link, the tiles at both ends list the phase.
                const V difference = fetcher.neighbour(group, link, i, fetcher) - value;
                diffusion += weight * difference * (by_e + fetcher.neighbour(group, link, i, others[DIM]));
                for_each_axis(link, weight, [&](int axis, V d) INLINED {
                    divergence[axis] += d * (flux[axis] + fetcher.neighbour(group, link, i, others[axis]));
                });
            });
            by_y[i] -= by_e * value + half_stiffness * diffusion;
            UNROLLED(axis, DIM) by_y[i] -= divergence[axis];
        }
        if (P) overlap(P, count, by_y, array(workspace, 1));

        // Only differences of w matter. The largest becomes 0, which absent phases get too, so they gain nothing.
        V largest = ABSENT;
        for (int i = 0; i < count; i++) {
            gradient[i] += by_y[i];
            largest = maximum(largest, gradient[i]);
        }
        V least = 0;
        for (int i = 0; i < count; i++) {
            gradient[i] = if_greater(gradient[i], ABSENT, gradient[i] - largest, 0);
            least = minimum(least, gradient[i]);
        }
        return least;
    }

  private:
    // Return Σ P_ij·x_i·x_j over j < i.
    static INLINE V pair_form(PairMatrix P, int count, Span<const V> x) {
        V sum = 0;
        for (int i = 1, pair = 0; i < count; i++) {
            V row = 0;
            for (int j = 0; j < i; j++, pair++) row += V(P.lower[pair]) * x[j];
            sum += row * x[i];
        }
        return sum;
    }
};

// Call work(incliner, tag) with the grid's Incliner, and the tag of its fetcher.
template <class Work> void dispatch_incliner(const Layout &layout, const Inclination &data, Array w, Work work) {
    const Grid &grid = *layout.grid;
    dispatch_fetcher<false>(grid, [&](auto tag) {
        using Fetcher = typename decltype(tag)::Type;
        if constexpr (Fetcher::DIMENSION != 3)
            if (data.dim == 2) work(Incliner<Fetcher, 2>{layout, grid, data, {w, grid}}, tag);
        if constexpr (Fetcher::DIMENSION != 2)
            if (data.dim == 3) work(Incliner<Fetcher, 3>{layout, grid, data, {w, grid}}, tag);
    });
}

// Do the first pass, and return Σ m·A·e over the largest m. The field's ghosts must be up to date.
inline double evaluate_inclination(const Layout &layout, const Inclination &data, Array field,
                                   const std::vector<Array> &shared_fields, Array w) {
    const Grid &grid = *layout.grid;
    std::vector<double> sums(grid.count_chunks(layout.tiles.size));
    dispatch_incliner(layout, data, w, [&](const auto incliner, auto tag) {
        using Fetcher = typename decltype(tag)::Type;
        using V = typename Fetcher::V;
        std::vector<Grouped<V>> shared;
        for (const Array array : shared_fields) shared.emplace_back(array, grid);
        for (int group = 0; group < grid.groups; group++)
            for (int block = 0; block < FIRST_BLOCK; block++) {
                incliner.w(group, block) = 0;
                for (const Grouped<V> &values : shared) values(group, block) = 0;
            }

        FetchLoop<Fetcher> loop(layout, field, incliner.WORKSPACE_ARRAYS);
        loop.for_each_chunk(0, layout.tiles.size, [&](Fetcher &fetcher, Chunk chunk, Span<V> workspace) {
            V sum = 0;
            for (Index place = chunk.first; place < chunk.stop; place++) {
                const Tile tile = layout.tiles[place];
                const PairMatrix P = data.weakness.matrix_at(place, tile.count);
                fetcher.open_tile(tile, place, place + 1);
                fetcher.template for_each_group<ANY>(ALL, [&](auto group) INLINED {
                    const V density = data.degree == 4
                                          ? incliner.template evaluate<4>(fetcher, tile, P, group, shared, workspace)
                                          : incliner.template evaluate<0>(fetcher, tile, P, group, shared, workspace);
                    sum += grid.rows_of<V>(tile.kind, group).mass * density;
                });
            }
            sums[chunk.number] = reduce_sum(sum);
        });
    });
    return std::accumulate(sums.begin(), sums.end(), 0.0);
}

// Do the second pass, and give each node's least w by tile. The ghosts of all the fields must be up to date.
inline void gather_inclination(const Layout &layout, const Inclination &data, Array field,
                               const std::vector<Array> &shared_fields, Array w, Array least_by_tile) {
    const Grid &grid = *layout.grid;
    dispatch_incliner(layout, data, w, [&](const auto incliner, auto tag) {
        using Fetcher = typename decltype(tag)::Type;
        using V = typename Fetcher::V;
        const Grouped<V> least(least_by_tile, grid);
        const Index n_copies = Fetcher::workspace_size(layout);
        PerThread<V> copies(grid.threads, n_copies * shared_fields.size(), 0);

        FetchLoop<Fetcher> loop(layout, field, incliner.WORKSPACE_ARRAYS);
        loop.for_each_chunk(0, layout.tiles.size, [&](Fetcher &fetcher, Chunk chunk, Span<V> workspace) {
            std::vector<Fetcher> others;
            for (const Array array : shared_fields)
                others.emplace_back(layout, array, copies[chunk.thread].subspan(n_copies * others.size(), n_copies));

            for (Index place = chunk.first; place < chunk.stop; place++) {
                const Tile tile = layout.tiles[place];
                const PairMatrix P = data.weakness.matrix_at(place, tile.count);
                fetcher.open_tile(tile, place, place + 1);
                for (Fetcher &other : others) other.open_tile(tile, place, place + 1);
                fetcher.template for_each_group<ANY>(ALL, [&](auto group) INLINED {
                    least(group, place) = incliner.gather(fetcher, others, tile, P, group, workspace);
                });
            }
        });
    });
}

}  // namespace tiles
