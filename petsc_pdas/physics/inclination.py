"""Give the tensions a dependence on the boundaries' inclination.

The isotropic energy's density, with its gradient part and its potential, is multiplied by 1 + Σ u_i·N_i(n_i), where u
has the phase fractions, and ``anisotropy.py`` gives each crystal's N. An interface then has the same profile at every
inclination, so it keeps its mobility, and does not stick to a grid. Its tension has the mean of its two crystals' N.

The normal n_i lies along the gradient of Σ_j s_ij·u_j, where s has the tensions. Along ∇u_i, two grains with a weak
boundary could lower the energy by mixing within their boundary with a third.

The part with N is an explicit term. ``kernels/vector/inclination.hpp`` has its discrete form.
"""

from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.solver.terms import LinearTerm
from ..mesh.space import Space
from ..solver.point import Point
from ..solver.programme import Constraints
from ..solver.vector.engine import VectorEngine
from ..solver.vector.fields import Field, TilePairs, Tiles, TileValues
from ..solver.vector.gradients import Gradients, build_gradients_on_bricks, build_gradients_on_patches
from .anisotropy import build_polynomial, evaluate, rotate_derivatives, spread_normals
from .boundaries import Boundaries
from .crystals import to_rotations
from .pairs import Pairs
from .terms import Term

# Tiles outlast a term, which is built anew with each change of a force.
_GRADIENTS: WeakKeyDictionary[Tiles, Gradients] = WeakKeyDictionary()


class _Inputs(NamedTuple):
    """These are the kernel's inputs. ``Inclination`` in ``kernels/vector/inclination.hpp`` explains each."""

    dim: int
    degree: int
    epsilon: float
    stiffness: float
    weakness: TilePairs | None
    derivatives: np.ndarray
    metric: np.ndarray
    directions: np.ndarray | None


class _Evaluation(NamedTuple):
    """This is the term at one state."""

    energy: float
    gradient: LinearTerm


class Inclination(Term):
    """This term is what the inclination adds to the energy of the interfaces."""

    is_linear = False

    def __init__(self, boundaries: Boundaries, pairs: Pairs, epsilon: float) -> None:
        super().__init__()
        self._boundaries = boundaries
        self._tensions = pairs.tensions
        self._epsilon = epsilon
        self._polynomial = build_polynomial(boundaries.anisotropy, boundaries.crystal)
        self._strength = np.abs(evaluate(self._polynomial, spread_normals(100, 3))).max()
        self._derivatives: np.ndarray | None = None  # of each phase's N
        self._orientations = np.zeros((0, 4))  # as they were when those were rotated
        # A state's energy is measured after the step that finds it, and the next step needs its gradient.
        self._evaluations: WeakKeyDictionary[Point, _Evaluation] = WeakKeyDictionary()

    def prepare(self, state: Point, engine: VectorEngine, constraints: Constraints) -> None:
        """Evaluate the energy and its gradient at this state, unless that is done. It is collective."""
        if state in self._evaluations:
            return
        space = cast(Space, state.graph)
        with engine.field_on_tiles(state, constraints) as u:
            tiles = u.tiles
            tiling = u.tiling
            if tiles not in _GRADIENTS:
                _GRADIENTS[tiles] = _build_gradients(tiles, space)

            derivatives = self._update_derivatives(state.phases, space.outline.dim)
            inputs = _Inputs(
                space.outline.dim,
                len(self._polynomial) - 1,
                self._epsilon,
                (self._epsilon / space.spacing) ** 2,
                None if self._tensions is None else tiling.pack_by_tile(1 - tiling.evaluate_law(self._tensions)),
                derivatives.astype(tiles.grid.dtype, copy=False),
                *_GRADIENTS[tiles],
            )
            energy, gradient, least = u.layout.compute_inclination(
                u.values, inputs, lambda values: Field(tiling, values).update_ghosts()
            )
        term = tiles.kernels.FieldTerm(Field(tiling, gradient), TileValues(tiling, least))
        self._evaluations[state] = _Evaluation(energy * tiles.unit_mass, term)

    def gradient(self, state: Point) -> LinearTerm:
        """Return the gradient at a state that was prepared. It is 0 for a phase that is not at or next to a node."""
        return self._evaluations[state].gradient

    def energy(self, state: Point) -> float:
        """Return the integral over this rank's nodes, at a state that was prepared."""
        return self._evaluations[state].energy

    def add_curvature(self, weights: np.ndarray, factor: float) -> None:
        """Add ``factor`` times the largest |N| to every weight."""
        weights += factor * self._strength

    def _update_derivatives(self, n_phases: int, dim: int) -> np.ndarray:
        """Return each phase's ∇N in the sample's axes. A nucleus may have got its orientation since the last call.

        Among crystals, a phase without an orientation has N = 0.
        """
        orientations = self._boundaries.orientations
        if self._derivatives is None:
            unrotated = rotate_derivatives(self._polynomial, np.eye(3)[None], dim)
            self._derivatives = np.repeat(unrotated if orientations is None else 0 * unrotated, n_phases, axis=0)
            self._orientations = np.zeros((n_phases, 4))

        if orientations is not None and orientations.tobytes() != self._orientations.tobytes():
            is_new = (orientations != self._orientations).any(axis=1) & ~np.isnan(orientations[:, 0])
            if is_new.any():
                rotations = to_rotations(orientations[is_new]).as_matrix()
                self._derivatives[is_new] = rotate_derivatives(self._polynomial, rotations, dim)
            self._orientations = orientations.copy()
        return self._derivatives


def _build_gradients(tiles: Tiles, space: Space) -> Gradients:
    """Return what the tiles of this space need to take gradients. It is collective."""
    outline = space.outline
    if tiles.cut.dim:
        assert outline.shape is not None
        return build_gradients_on_bricks(tiles, outline.sides / (outline.shape - 1))
    return build_gradients_on_patches(tiles, space.link_vectors())


def build_inclination_terms(boundaries: Boundaries, pairs: Pairs, epsilon: float) -> list[Term]:
    """Return the explicit terms of the energy by inclination, of which there are none for isotropic tensions."""
    return [Inclination(boundaries, pairs, epsilon)] if np.any(boundaries.anisotropy) else []
