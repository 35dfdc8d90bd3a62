// The KKT conditions of a step with equal tensions and uniform forces, from the state, the anchor and λ alone.
//
// The layout must have been listed from this state and the anchor. Then every phase that is at or next to a node has a
// block there, and any other phase has μ = −drive − level, for which the caller gets the highest level. The drive is λ
// plus the uniform force, and the level is the multiplier of the nodal sum, over the mass.
#pragma once

#include <cmath>

#include "simplex.hpp"
#include "tile.hpp"

namespace tiles {

struct Findings {
    double residual = 0;       // the largest |min(u, μ/K_jj)|, or error of a nodal sum
    double change = 0;         // the largest |u − anchor|
    double level = -INFINITY;  // the highest multiplier of a nodal sum, over the mass, where a phase is not listed
    // The same pass gives the state's measures. Integrals are over the largest mass of a node.
    double gradient = 0;             // Σ u·ε²·L·u
    double mixing = 0;               // ∫ Σ u·(1 − u)
    double nodes = 0, unknowns = 0;  // the nodes with several phases, and the fractions there
};

struct Programme {
    Array anchor;
    Span<const double> drive;
    double pull = 1, concavity = 1, junction_drag = 0;
};

template <class S, int COLOUR> void check_colour(const Layout &layout, const Programme &step, Array field, Chunk chunk,
                                                 Span<typename S::V> slope, Findings &found) {
    using V = typename S::V;
    const Span<const V> u = field.as<const V>().of_colour(COLOUR), other = field.as<const V>().of_colour(1 - COLOUR);
    const Span<const V> v = step.anchor.as<const V>().of_colour(COLOUR);
    const auto all_rows = layout.grid->rows.as<const typename S::Rows>();
    V residual = 0, change = 0, highest = -INFINITY, gradient = 0, mixing = 0, nodes = 0, unknowns = 0, suspect = 0;
    for (Index k = chunk.first; k < chunk.stop; k++) {
        const Tile tile = layout.tiles[k];
        if (!tile.kind) continue;
        const auto &rows = all_rows[2 * tile.kind + COLOUR];
        const auto own = [&](V value, V otherwise) { return if_above(rows.damping, 0, value, otherwise); };
        const V pull = V(step.pull) * junction_factor(v, tile.first, tile.count, step.junction_drag);
        const V inertia = pull - V(step.concavity);

        // slope = (K·u)/m − pull·v − drive, and the level is its mean over the phases that are present.
        V sum = 0, present = 0, level = 0, moved = 0;
        for (int i = 0, b = tile.first; i < tile.count; i++, b++) {
            const V diffusion =
                rows.diagonal * u[b] - S::template around<COLOUR>(rows, other, b, &layout.next[Index(b) * S::FACES]);
            slope[i] = inertia * u[b] + diffusion - pull * v[b] - V(step.drive[layout.phase[b]]);
            sum += u[b], present += if_above(u[b], 0, 1, 0), level += if_above(u[b], 0, slope[i], 0);
            moved = larger(moved, magnitude(u[b] - v[b]));
            gradient += rows.mass * u[b] * diffusion, mixing += rows.mass * u[b] * (1 - u[b]);
            suspect += 0 * slope[i];  // NaN if anything is not finite
        }
        level = level / larger(present, 1);

        // μ = slope − level must vanish where u > 0, and must not be negative where u = 0.
        const V unit = 1 / (inertia + rows.diagonal);
        V worst = magnitude(sum - 1);
        for (int i = 0; i < tile.count; i++)
            worst = larger(worst, magnitude(smaller(u[tile.first + i], unit * (slope[i] - level))));

        residual = larger(residual, own(worst, 0)), change = larger(change, own(moved, 0));
        if (tile.count < layout.grid->phases) highest = larger(highest, own(level, highest));
        nodes += if_above(own(present, 0), 1, 1, 0), unknowns += if_above(own(present, 0), 1, present, 0);
    }
    found.residual = std::isnan(total(suspect)) ? INFINITY : std::max(found.residual, largest(residual));
    found.change = std::max(found.change, largest(change)), found.level = std::max(found.level, largest(highest));
    found.gradient += total(gradient), found.mixing += total(mixing);
    found.nodes += total(nodes), found.unknowns += total(unknowns);
}

inline Findings check(const Layout &layout, const Programme &step, Array field) {
    std::vector<Findings> parts(chunks_of(layout.tiles.size));
    with_shape(*layout.grid, [&](auto shape) {
        using S = decltype(shape);
        PerThread<typename S::V> slopes(layout.grid->threads, layout.most, 0);
        in_chunks(layout.tiles.size, layout.grid->threads, [&](Chunk chunk) {
            check_colour<S, 0>(layout, step, field, chunk, slopes[chunk.thread], parts[chunk.number]);
            check_colour<S, 1>(layout, step, field, chunk, slopes[chunk.thread], parts[chunk.number]);
        });
    });
    Findings all;
    for (const Findings &part : parts) {
        all.residual = std::max(all.residual, part.residual), all.change = std::max(all.change, part.change);
        all.level = std::max(all.level, part.level);
        all.gradient += part.gradient, all.mixing += part.mixing, all.nodes += part.nodes,
            all.unknowns += part.unknowns;
    }
    return all;
}

}  // namespace tiles
