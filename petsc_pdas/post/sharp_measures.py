"""The sharp measures of a state: its interfaces, and its grains.

Each patch finds its *pieces*, the connected sets of its nodes at which one phase leads. The root joins pieces that
share a site into *regions*. A *grain* is a region of a phase that can move, together with any fragments of it.

Fixed phases, such as particles, are no grains and no neighbours. An interface with one is *contact*, and no grain
boundary.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import gamma, pi
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..kernels.post.cutting import Cutter
from ..kernels.post.pieces import compute_moments, compute_second_moments, find_pieces, integrate_fractions
from ..kernels.structures import Table
from ..kernels.sums import PairSums
from ..mesh.mesh import Outline, ball_measure, find_components
from ..mesh.parts import Patch
from .view import View

# Phases that share less than this fraction of a cell's side or face only meet at a point or along a line.
_MIN_SHARED_FRACTION = 1e-6
# A fragment lies within so many interface widths of its grain's surface.
_MAX_FRAGMENT_DISTANCE = 2
# This stands in for a side of length 0 in a division.
_TINY = 1e-300


@dataclass
class SharpMeasures:
    """The volumes, sharp interfaces and grains of a state.

    A frame stores these fields under their names, so the names must stay.
    """

    # For each phase:
    volumes: np.ndarray  # ∫ u
    fixed: np.ndarray  # whether it never moves

    # For each pair of phases that touch, in lexicographic order:
    pairs: np.ndarray  # of shape (n_pairs, 2), with the lower phase first
    measures: np.ndarray  # the length or area between them

    # For each grain, by phase and then by falling size:
    phase: np.ndarray
    volume: np.ndarray
    centroid: np.ndarray  # of shape (n_grains, n_coordinates)
    neighbours: np.ndarray  # the number of grains that it touches
    contact: np.ndarray  # the length or area that it shares with fixed phases
    wraps: np.ndarray  # whether it touches its own periodic image
    on_wall: np.ndarray  # whether it touches the domain's boundary, where that is not periodic
    aspect_ratio: np.ndarray | None = None  # its longest axis over its shortest, or NaN if it wraps; only on request

    @property
    def grain_boundaries(self) -> np.ndarray:
        """Return the measure of each pair if both its phases move, and otherwise 0."""
        both_move = ~self.fixed[self.pairs].any(axis=1)
        return np.where(both_move, self.measures, 0.0)

    @property
    def contacts(self) -> np.ndarray:
        """Return the measure of each pair if just one of its phases moves, and otherwise 0."""
        one_moves = self.fixed[self.pairs].sum(axis=1) == 1
        return np.where(one_moves, self.measures, 0.0)

    def sum_by_phase(self, pair_values: np.ndarray) -> np.ndarray:
        """Return for each phase the sum of ``pair_values``, of shape (n_pairs,), over the pairs that it is in."""
        return np.bincount(self.pairs.ravel(), np.repeat(pair_values, 2), len(self.volumes)).astype(float)

    def radius(self, dim: int) -> np.ndarray:
        """Return the radius of the disc or ball that has each grain's volume."""
        return (self.volume * gamma(dim / 2 + 1) / pi ** (dim / 2)) ** (1 / dim)


class _Pieces(NamedTuple):
    """The pieces of one patch, or of all."""

    # For each piece:
    phase: np.ndarray
    moments: np.ndarray  # of shape (n_pieces, 4): its three first moments, and its mass
    second_moments: np.ndarray  # about its centroid, of shape (n_pieces, 3, 3); it has no rows unless it is needed
    on_wall: np.ndarray

    # For each pair of pieces that touch:
    pairs: np.ndarray
    measures: np.ndarray

    # For each node whose site may come again, in the same patch or another:
    node_site: np.ndarray
    node_piece: np.ndarray
    node_offset: np.ndarray  # its position less that of its site's first node, which is 0 or some periods


class _PatchMeasures(NamedTuple):
    """A patch's share of the phases' volumes and interfaces, and its pieces."""

    volumes: np.ndarray
    pairs: np.ndarray
    measures: np.ndarray
    pieces: _Pieces


def compute_sharp_measures(view: View, with_shapes: bool = False) -> SharpMeasures:
    """Compute the sharp measures of a state, and ``with_shapes`` also the grains' aspect ratios.

    It is collective, and only the root of the view's team gets them.
    """
    patches = view.map_patches(partial(_measure_patch, view.table, with_shapes))
    return view.team.stream(patches, partial(_join_patches, view, with_shapes))


def _measure_patch(table: Table, with_shapes: bool, patch: Patch, row: np.ndarray, label: np.ndarray) -> _PatchMeasures:
    piece, first_node = find_pieces(patch.cells, patch.shifts, label)
    n_pieces = len(first_node)

    cutter = Cutter(patch.points, table, row, label, piece)
    cutter.cut_cells(patch.cells, patch.shifts)
    phase_pairs, phase_measures = cutter.by_phase.arrays()
    piece_pairs, piece_measures = cutter.by_piece.arrays()

    moments = compute_moments(piece, n_pieces, patch.mass, patch.points)
    second_moments = np.zeros((0, 3, 3))
    if with_shapes:
        second_moments = compute_second_moments(piece, _to_centroids(moments), patch.mass, patch.points)

    pieces = _Pieces(
        phase=label[first_node],
        moments=moments,
        second_moments=second_moments,
        on_wall=np.bincount(piece[patch.wall_nodes], minlength=n_pieces) > 0,
        pairs=piece_pairs,
        measures=piece_measures,
        node_site=patch.shared_sites,
        node_piece=piece[patch.shared_nodes],
        node_offset=patch.shared_offsets,
    )
    return _PatchMeasures(integrate_fractions(table, row, patch.mass), phase_pairs, phase_measures, pieces)


def _to_centroids(moments: np.ndarray) -> np.ndarray:
    """Return the centroids for rows of first moments that end with the mass. Without mass, a centroid is 0."""
    return moments[:, :-1] / np.maximum(moments[:, -1:], _TINY)


def _join_patches(view: View, with_shapes: bool, patches: Iterator[_PatchMeasures]) -> SharpMeasures:
    """Add up the patches, and join their pieces into grains."""
    outline = view.outline
    min_measure = _MIN_SHARED_FRACTION * outline.spacing ** (outline.dim - 1)

    volumes, by_phase, pieces = _sum_patches(patches, len(view.fixed))
    pairs, measures = _sort_touching_pairs(by_phase, min_measure)

    # ``region`` is for each piece. The other arrays here are for each region.
    region, translation, wraps = _join_pieces(pieces, outline.spacing)
    phase, mass, moment = _sum_regions(pieces, region, translation)
    moment = moment[:, : len(outline.low)]
    unmerged_moments = np.column_stack([moment, mass])
    merged = _merge_fragments(phase, mass, moment, outline, view.interface_width)
    unmerged_region = region
    region = merged[region]
    is_fixed = view.fixed[phase]
    neighbours, contact = _find_neighbours(region[pieces.pairs], pieces.measures, is_fixed, min_measure)
    on_wall = np.bincount(region, pieces.on_wall, len(mass)) > 0

    grains = np.flatnonzero((mass > 0) & ~is_fixed)
    grains = grains[np.lexsort((-_round_for_sorting(mass[grains], outline), phase[grains]))]
    grain_phase = phase[grains]

    # The grains of a phase share its volume out, in proportion to the mass of the nodes at which they lead.
    phase_mass = np.bincount(phase, mass)
    grain_volume = mass[grains] * volumes[grain_phase] / phase_mass[grain_phase]

    aspect_ratio = None
    if with_shapes:
        # A piece lies beside the rest of its region, and a fragment's region lies at the image nearest to its grain.
        centre = _to_centroids(unmerged_moments)
        to_region = _to_nearest_image(centre - _to_centroids(np.column_stack([moment, mass]))[merged], outline)
        position = (_to_centroids(pieces.moments) + translation)[:, : len(outline.low)]
        offset = position + (to_region - centre)[unmerged_region]
        covariance = _sum_second_moments(pieces, region, offset, len(mass))[grains] / mass[grains, None, None]
        aspect_ratio = np.where(wraps[grains], np.nan, _compute_aspect_ratios(covariance, outline))

    return SharpMeasures(
        volumes=volumes,
        fixed=view.fixed,
        pairs=pairs,
        measures=measures,
        phase=grain_phase,
        volume=grain_volume,
        centroid=_wrap_into_box(moment[grains] / mass[grains, None], outline),
        neighbours=neighbours[grains],
        contact=contact[grains],
        wraps=wraps[grains],
        on_wall=on_wall[grains],
        aspect_ratio=aspect_ratio,
    )


def _sum_patches(patches: Iterator[_PatchMeasures], n_phases: int) -> tuple[np.ndarray, PairSums, _Pieces]:
    """Return the phases' volumes, the measures between them, and all the pieces in one numbering."""
    volumes = np.zeros(n_phases)
    by_phase = PairSums()
    renumbered = []
    n_pieces = 0
    for patch in patches:
        volumes += patch.volumes
        by_phase.add_all(patch.pairs, patch.measures)
        pieces = patch.pieces
        renumbered.append(pieces._replace(pairs=pieces.pairs + n_pieces, node_piece=pieces.node_piece + n_pieces))
        n_pieces += len(pieces.phase)

    return volumes, by_phase, _Pieces._make(np.concatenate(field) for field in zip(*renumbered))


def _sort_touching_pairs(by_phase: PairSums, min_measure: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of phases that share more than ``min_measure``, in lexicographic order, and their measures."""
    pairs, measures = by_phase.arrays()
    order = np.lexsort(pairs.T[::-1])
    order = order[measures[order] > min_measure]
    return pairs[order], measures[order]


def _join_pieces(pieces: _Pieces, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each piece's region, the translation that puts it beside the rest of that, and whether each region wraps.

    Two pieces are linked where they share a site. Across a periodic side, the link has a step of one period. Adding
    the steps along a spanning tree of each region unwraps it, which its centroid needs. If a link outside the tree then
    does not fit, the region goes all the way around the box.
    """
    order = np.argsort(pieces.node_site, kind="stable")
    repeats = np.flatnonzero(np.diff(pieces.node_site[order]) == 0)
    tail_nodes = order[repeats]
    head_nodes = order[repeats + 1]

    # A link goes from one piece, its tail, to another, its head, which must be translated further by the step.
    tail = pieces.node_piece[tail_nodes]
    head = pieces.node_piece[head_nodes]
    step = pieces.node_offset[tail_nodes] - pieces.node_offset[head_nodes]

    n_regions, region = find_components(len(pieces.phase), tail, head)
    translation = _sum_steps_along_trees(region, tail, head, step)

    is_misfit = np.zeros(len(tail), dtype=bool)
    for axis in range(3):
        gap = translation[head, axis] - translation[tail, axis] - step[:, axis]
        is_misfit |= np.abs(gap) > spacing / 2
    wraps = np.bincount(region[tail[is_misfit]], minlength=n_regions) > 0
    return region, translation, wraps


def _sum_steps_along_trees(region: np.ndarray, tail: np.ndarray, head: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return for each piece the sum of the links' steps on the path from the root of its region's spanning tree."""
    n_pieces = len(region)
    link_keys, first_link = np.unique(tail.astype(np.int64) * n_pieces + head, return_index=True)
    parent = _find_spanning_forest(region, tail[first_link], head[first_link])

    # First each child gets the step from its parent. The link between them may point either way.
    total = np.zeros((n_pieces + 1, 3))
    children = np.flatnonzero(parent < n_pieces)
    keys_from_parent = parent[children] * n_pieces + children
    keys_to_parent = children * n_pieces + parent[children]
    for keys, sign in ((keys_from_parent, 1), (keys_to_parent, -1)):
        position = np.minimum(np.searchsorted(link_keys, keys), len(link_keys) - 1)
        is_link = link_keys[position] == keys
        total[children[is_link]] = sign * step[first_link[position[is_link]]]

    # Then pointer jumping adds them up. Each pass doubles the length of the paths that are summed.
    while np.any(parent < n_pieces):
        total = total + total[parent]
        parent = parent[parent]
    return total[:n_pieces]


def _find_spanning_forest(region: np.ndarray, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Return the parent of each piece in a spanning tree of its region.

    One search finds all the trees, because an extra last vertex is made the parent of every root, and of itself.
    """
    extra_vertex = len(region)
    roots = np.unique(region, return_index=True)[1]
    rows = np.r_[tail, np.full(len(roots), extra_vertex)]
    columns = np.r_[head, roots]
    graph = sp.csr_matrix((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(extra_vertex + 1, extra_vertex + 1))

    parent = breadth_first_order(graph, extra_vertex, directed=False)[1].astype(np.int64)
    parent[extra_vertex] = extra_vertex
    return parent


def _sum_regions(
    pieces: _Pieces, region: np.ndarray, translation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each region's phase, its mass, and its three first moments once its pieces are translated."""
    piece_mass = pieces.moments[:, 3]
    piece_moment = pieces.moments[:, :3] + translation * piece_mass[:, None]
    mass = np.bincount(region, piece_mass)
    moment = np.column_stack([np.bincount(region, along_axis) for along_axis in piece_moment.T])

    phase = np.zeros(len(mass), dtype=np.int32)
    phase[region] = pieces.phase
    return phase, mass, moment


def _sum_second_moments(pieces: _Pieces, region: np.ndarray, offset: np.ndarray, n_regions: int) -> np.ndarray:
    """Return each region's second moments about its centroid, by the parallel axis theorem.

    ``offset`` leads from there to the centroid of each piece, and has shape (n_pieces, n_coordinates).
    """
    n_coordinates = offset.shape[1]
    own = pieces.second_moments[:, :n_coordinates, :n_coordinates]
    shifted = own + np.einsum("p,pi,pj->pij", pieces.moments[:, 3], offset, offset)
    total = np.zeros((n_regions, n_coordinates, n_coordinates))
    np.add.at(total, region, shifted)
    return total


def _compute_aspect_ratios(covariance: np.ndarray, outline: Outline) -> np.ndarray:
    """Return the longest axis over the shortest, for the ellipses or ellipsoids whose nodes have these covariances.

    Each node stands for a cell, whose own variance is added. So a single layer of nodes is one cell thick.
    """
    steps = np.full(len(outline.low), outline.spacing)
    if outline.shape is not None:
        steps = outline.sides / (outline.shape - 1)
    variances = np.linalg.eigvalsh(covariance + np.diag(steps**2 / 12))
    return np.sqrt(variances[:, -1] / variances[:, -outline.dim])  # A surface in space has one more, across it.


def _merge_fragments(
    phase: np.ndarray, mass: np.ndarray, moment: np.ndarray, outline: Outline, interface_width: float
) -> np.ndarray:
    """Return the region that each region joins, or itself, and move the fragments' ``mass`` and ``moment`` there.

    A grain that is thinner than an interface leads only here and there. So a phase has a single grain if all its
    regions but the largest are smaller than a ball of diameter ``interface_width``, and lie close to the largest.
    """
    regions = np.flatnonzero(mass > 0)
    by_size = regions[np.argsort(_round_for_sorting(mass[regions], outline), kind="stable")]
    largest_of_phase = np.zeros(phase.max(initial=0) + 1, dtype=int)
    largest_of_phase[phase[by_size]] = by_size  # The last assignment to a phase stays.

    # Each minor region is compared with the main region of its phase.
    minor = regions[largest_of_phase[phase[regions]] != regions]
    main = largest_of_phase[phase[minor]]
    main_centroid = moment[main] / mass[main, None]
    offset = _to_nearest_image(moment[minor] / mass[minor, None] - main_centroid, outline)

    radius = (mass / ball_measure(outline.dim, 1.0)) ** (1 / outline.dim)
    is_small = 2 * radius[minor] < interface_width
    is_close = np.linalg.norm(offset, axis=1) < radius[main] + _MAX_FRAGMENT_DISTANCE * interface_width
    phases_with_several_grains = phase[minor[~(is_small & is_close)]]
    is_fragment = ~np.isin(phase[minor], phases_with_several_grains)

    fragments = minor[is_fragment]
    targets = main[is_fragment]
    fragment_centroid = (main_centroid + offset)[is_fragment]
    np.add.at(moment, targets, mass[fragments, None] * fragment_centroid)
    np.add.at(mass, targets, mass[fragments])
    mass[fragments] = 0.0

    merged = np.arange(len(mass))
    merged[fragments] = targets
    return merged


def _find_neighbours(
    pairs: np.ndarray, measures: np.ndarray, is_fixed: np.ndarray, min_measure: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each region the number of grains that it touches, and the measure that it shares with fixed regions.

    ``pairs`` has two regions in each row. The measures of a pair that comes several times are added.
    """
    n_regions = len(is_fixed)
    shared = sp.csr_matrix((measures, pairs.T), shape=(n_regions, n_regions))
    shared = shared + shared.T
    neighbours = (shared > min_measure) @ (~is_fixed).astype(np.int32)
    contact = shared @ is_fixed.astype(float)
    return neighbours, contact


def _round_for_sorting(mass: np.ndarray, outline: Outline) -> np.ndarray:
    """Return the masses without their last digits, which depend on the ranks.

    They are first scaled by a power of two near the domain's measure, so that they fit single precision in any unit.
    """
    _, exponent = np.frexp(outline.measure)
    return np.ldexp(mass, -exponent).astype(np.float32)


def _to_nearest_image(offsets: np.ndarray, outline: Outline) -> np.ndarray:
    """Return the shortest offsets that differ from these by whole periods."""
    periods = np.where(outline.wraps, outline.sides, 0.0)
    return offsets - periods * np.round(offsets / np.maximum(outline.sides, _TINY))


def _wrap_into_box(points: np.ndarray, outline: Outline) -> np.ndarray:
    """Return the periodic images of these points that lie in the bounding box."""
    wrapped = outline.low + (points - outline.low) % np.maximum(outline.sides, _TINY)
    return np.where(outline.wraps, wrapped, points)
