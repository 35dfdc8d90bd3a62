"""Make the built-in initial states. None depends on the number of ranks.

    grains    a nearly even, random mixture of all phases
    sphere    a ball of such a mixture, inside the last phase
    junction  a square or cube that is cut into four phases, inside a fifth
    bubbles   a ball that is cut into equal sectors, inside the last phase
    voronoi   Voronoi cells, which ``voronoi.py`` makes

A *site* is a node, with its periodic images counted once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...errors import InputError
from ...kernels.rows import csr_to_table, labels_to_csr, labels_to_table
from ...kernels.structures import Table
from ...mesh.blockwise import Blockwise
from ...mesh.box import Block, Box, block_indices, lexicographic_numbers, split_into_bricks
from ...mesh.mesh import Mesh, ball_measure
from ...parallel.collectives import allreduce_sum
from ...parallel.limits import Job, require_mixture_fits
from .voronoi import Voronoi, draw_voronoi, locate_brick

DEFAULT_PHASES = {"grains": 6, "junction": 5, "sphere": 9, "voronoi": 20, "bubbles": 3}
RANDOM_PROBLEMS = ("grains", "sphere", "voronoi")

# These lengths are fractions of the domain's shortest side.
_BALL_RADIUS = {"sphere": 0.35, "bubbles": 0.3}
_JUNCTION_HALF_SIDE = 0.25

_DRAWS_PER_CHUNK = 2**20  # random numbers
_VOLUME_SCALINGS = 12  # Each gains more than two digits of a mixture's volumes.


def draw_recipe(
    name: str, mesh: Mesh, n_phases: int, seed: int, volumes: np.ndarray | None, lloyd: int, draws: int, job: Job
) -> "Voronoi | Scenario":
    """Return the small description of an initial state.

    ``volumes`` are the wanted fractions of the domain, if any. ``lloyd`` and ``draws`` are for ``draw_voronoi``.
    """
    sides = mesh.bounds[1]
    if name == "junction" and (n_phases != 5 or len(sides) < 2):
        raise InputError("-problem junction has 5 phases, in 2 or 3 dimensions")

    if name == "voronoi":
        return draw_voronoi(np.random.default_rng(seed), mesh, n_phases, volumes, lloyd, draws)

    if name in RANDOM_PROBLEMS:
        ball_fraction = ball_measure(mesh.dim, _BALL_RADIUS["sphere"] * sides[sides > 0].min()) / mesh.measure
        mixed_fraction = 1 if name == "grains" else min(ball_fraction, 1)
        require_mixture_fits(round(mesh.node_count * mixed_fraction), n_phases, job)

    return Scenario(name, n_phases, seed, volumes, mesh.bounds)


def is_mixture(recipe: "Voronoi | Scenario") -> bool:
    """Tell whether a state is drawn node by node, so that it has no ``label_points``."""
    return isinstance(recipe, Scenario) and recipe.name in RANDOM_PROBLEMS


def build_scenario(recipe: "Voronoi | Scenario", mesh: Mesh) -> sp.csr_matrix | Blockwise:
    """Return the initial fractions, of shape (n_sites, n_phases); or for a box, the recipe for each rank's block."""
    if isinstance(mesh, Box):
        return recipe
    if isinstance(recipe, Scenario) and recipe.name == "grains":
        return recipe.draw_mixture(np.arange(mesh.site_count), mesh.site_masses, lambda sums: sums)
    if isinstance(recipe, Scenario) and recipe.name == "sphere":
        in_ball = recipe.is_in_ball(mesh.points)
        return recipe.fill_ball(in_ball, np.arange(in_ball.sum()))[mesh.site_node]
    return labels_to_csr(recipe.label_points(mesh.points[mesh.site_node]), recipe.n_phases)


@dataclass
class Scenario(Blockwise):
    """A scenario is the recipe for any built-in state but Voronoi cells. Its ``points`` have a row for each point."""

    name: str
    n_phases: int
    seed: int
    volumes: np.ndarray | None
    bounds: tuple[np.ndarray, np.ndarray]  # the domain's lowest corner, and its sides

    def _centre_and_scale(self, points: np.ndarray) -> np.ndarray:
        """Return the points relative to the domain's centre, in units of its shortest side."""
        low, sides = self.bounds
        # Rounding keeps nodes that lie on a boundary on the same side of it in any unit of length.
        return np.round((points - low - sides / 2) / sides[sides > 0].min(), 10)

    def is_in_ball(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point lies in the ball of "sphere" or "bubbles"."""
        return np.linalg.norm(self._centre_and_scale(points), axis=1) < _BALL_RADIUS[self.name]

    def label_points(self, points: np.ndarray) -> np.ndarray:
        """Return the phase at each point, for "junction" or "bubbles"."""
        x = self._centre_and_scale(points)
        if self.name == "junction":
            in_cube = np.abs(x).max(axis=1) <= _JUNCTION_HALF_SIDE
            quadrant = (x[:, 0] > 0) + 2 * (x[:, 1] > 0)  # Each axis gives one bit.
            return np.where(in_cube, quadrant, 4)

        # The position goes from 0 to 1: once around the ball, or in 1D along it.
        if x.shape[1] > 1:
            position = np.arctan2(x[:, 0], x[:, 1]) / (2 * np.pi) % 1
        else:
            position = x[:, 0] / (2 * _BALL_RADIUS["bubbles"]) + 0.5
        n_bubbles = self.n_phases - 1
        return np.where(self.is_in_ball(points), (position * n_bubbles).astype(int), n_bubbles)

    def _draw_rows(self, rows: np.ndarray, n_phases: int) -> np.ndarray:
        """Return random fractions u ∝ 1 + 0.1·U(−1, 1), of shape (len(rows), n_phases).

        The seed defines one long array of random numbers, and ``rows`` are ascending indices into it. So a row is the
        same whichever rank draws it. The generator jumps to each chunk of the array that is needed.
        """
        u = np.empty((len(rows), n_phases))
        chunk_length = _DRAWS_PER_CHUNK // n_phases + 1
        for chunk in np.unique(rows // chunk_length).tolist():
            chunk_start = chunk * chunk_length
            rng = np.random.Generator(np.random.PCG64(self.seed).advance(chunk_start * n_phases))
            first, stop = np.searchsorted(rows, [chunk_start, chunk_start + chunk_length])
            rows_in_chunk = rows[first:stop] - chunk_start
            noise = rng.uniform(-1, 1, (rows_in_chunk[-1] + 1, n_phases))[rows_in_chunk]
            u[first:stop] = 1 + 0.1 * noise
        return u / u.sum(axis=1, keepdims=True)

    def draw_mixture(
        self, sites: np.ndarray, masses: np.ndarray, sum_over_ranks: Callable[[np.ndarray], np.ndarray]
    ) -> sp.csr_matrix:
        """Return the mixture of "grains" at these ascending sites, with the phases scaled to any wanted volumes.

        ``masses`` are the sites' lumped masses. ``sum_over_ranks`` sums an array over all that have some of the sites.
        """
        u = self._draw_rows(sites, self.n_phases)
        if self.volumes is not None:
            for _ in range(_VOLUME_SCALINGS):
                current_volumes = sum_over_ranks(masses @ u)
                u *= self.volumes * current_volumes.sum() / np.maximum(current_volumes, np.finfo(float).tiny)
                u /= u.sum(axis=1, keepdims=True)
        return sp.csr_matrix(u)

    def fill_ball(self, in_ball: np.ndarray, ball_indices: np.ndarray) -> sp.csr_matrix:
        """Return the fractions of "sphere" at some nodes, for each of which ``in_ball`` says whether it is in the ball.

        ``ball_indices`` has, for each of those that are, its index among all the nodes of the ball.
        """
        # There is a row for each node in the ball, and a last one that all the nodes outside share.
        rows = sp.block_diag(
            [sp.csr_matrix(self._draw_rows(ball_indices, self.n_phases - 1)), np.ones((1, 1))], format="csr"
        )
        row_of_node = np.where(in_ball, np.cumsum(in_ball) - 1, in_ball.sum())
        return rows[row_of_node]

    def _number_ball_sites(self, box: Box, block: Block) -> np.ndarray:
        """Return, for each site of the block with x fastest, its index among all the sites of the ball, or else −1."""
        ball_indices = np.empty((block[1] - block[0])[::-1], dtype=np.int32)
        first_layer, stop_layer = block[:, -1]
        layer_shape = box.site_shape[-2::-1]
        block_in_layer = tuple(slice(*ends) for ends in block.T[-2::-1])

        # The whole box is walked in layers along its last axis. The layers before the block are only counted.
        n_before = 0
        for layer in range(stop_layer):
            layer_block = box.all_sites
            layer_block[:, -1] = (layer, layer + 1)
            in_ball = self.is_in_ball(box.block_points(layer_block))
            if layer >= first_layer:
                layer_indices = np.where(in_ball, n_before + np.cumsum(in_ball) - 1, -1)
                ball_indices[layer - first_layer] = layer_indices.reshape(layer_shape)[block_in_layer]
            n_before += int(in_ball.sum())
        return ball_indices.ravel()

    def table(self, box: Box, block: Block, comm: MPI.Comm) -> Table:
        """Return the state on this rank's block, with x fastest. It is collective."""
        if self.name == "grains":
            sites = lexicographic_numbers(block_indices(block), box.site_shape)
            return csr_to_table(
                self.draw_mixture(sites, box.block_masses(block), lambda sums: allreduce_sum(comm, sums))
            )

        if self.name == "sphere":
            ball_indices = self._number_ball_sites(box, block)
            return csr_to_table(self.fill_ball(ball_indices >= 0, ball_indices[ball_indices >= 0]))

        labels = np.empty((block[1] - block[0])[::-1], dtype=np.int32)
        for brick in split_into_bricks(block):
            brick_labels = labels[locate_brick(brick, block)]
            brick_labels[...] = self.label_points(box.block_points(brick)).reshape(brick_labels.shape)
        return labels_to_table(labels.ravel(), self.n_phases)
