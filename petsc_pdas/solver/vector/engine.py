"""This is the entry point of the vector engine."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ...kernels.vector.baseline import HAS_THREADS
from ...parallel.petsc_tools import logged
from ...parallel.threads import Threads
from ..certificate import Certificate
from ..iterate import Controls, Guess, Solution, Work
from ..point import Extrapolated, Point
from ..programme import Constraints, Programme
from .certificate import certify_on_tiles
from .convergence import spreading_threshold
from .fields import Field, Tiles, Tiling
from .patches import MAX_NEIGHBOURS
from .processor import TITLES, common_instruction_set
from .sweeps import Sweeps
from .terms import KNOWN_TERMS

SINGLE_PRECISION_TOLERANCE = 1e-4  # From this tolerance up, single precision is enough, unless volumes are conserved.
_NO_SPREADING = 1e30  # No front is as strong as this threshold.


class VectorEngine:
    """The engine solves and certifies programmes on tiles, and keeps the tiles of the last graph that it saw.

    ``single`` allows it single precision. Its constructor and its public methods are collective.
    """

    def __init__(self, comm: MPI.Comm, single: bool) -> None:
        self.instructions = common_instruction_set(comm)
        self.threads = Threads(comm)
        self.single = single
        self.tiles: Tiles | None = None

    def __str__(self) -> str:
        assert self.tiles is not None
        fetcher = "shuffles" if self.tiles.cut.dim else "gathers"
        n_threads = self.threads.max_count if HAS_THREADS else 1
        plural = "" if n_threads == 1 else "s"
        precision = "single" if self.tiles.single else "double"
        title = TITLES[self.tiles.instructions]
        return f"{fetcher} of {title} vectors, {n_threads} thread{plural}, {precision} precision"

    def solve(self, programme: Programme, guess: Guess, controls: Controls, work: Work) -> Solution | None:
        """Return the certified minimiser, or None if the sweeps stall or a node has too many neighbours."""
        programme.require_only(KNOWN_TERMS, "vector")
        if programme.graph.max_degree > MAX_NEIGHBOURS:
            return None

        with self._use_tiles(guess.start, programme.constraints) as tiles:
            # The first fields get no names here, so that they are freed when the sweeps rebuild the layout.
            sweeps = Sweeps(programme, *_first_guess(tiles, programme, guess), guess.lam, controls, self.threads)
            solution = sweeps.minimise()
        work.sweeps += sweeps.n_sweeps

        u_old = programme.b.u_old
        if solution is not None and u_old is guess.start and u_old.field is not None:
            solution.point.u_old_fields = (u_old.field, sweeps.u_old)
        return solution

    def certify(self, programme: Programme, point: Point, lam: np.ndarray, scale: tuple[float, float]) -> Certificate:
        """Return the certificate of any point. ``scale`` replaces ``Matrix.scale``."""
        programme.require_only(KNOWN_TERMS, "vector")
        with self.field_on_tiles(point, programme.constraints) as u:
            u_old = u
            if programme.b.u_old is not point:
                u_old = _as_field(u.tiles, programme.b.u_old)
                u, u_old = Tiling.around(u, _NO_SPREADING, u_old).copy_to_layout(u, u_old)
                u.update_ghosts()
            return certify_on_tiles(programme, u, u_old, point.volumes, lam, np.inf, scale)

    @contextmanager
    def field_on_tiles(self, point: Point, constraints: Constraints) -> Iterator[Field]:
        """Yield the point as a field with its ghosts, on a layout that lists the phases at and next to each node.

        Within the context, the kernels have threads.
        """
        with self._use_tiles(point, constraints) as tiles:
            if point.field is None or point.field.tiles is not tiles:
                values = _extrapolate(tiles, point) if isinstance(point, Extrapolated) else _as_field(tiles, point)
                (point.field,) = Tiling.around(values, _NO_SPREADING).copy_to_layout(values)
                point.field.update_ghosts()
            yield point.field

    @contextmanager
    def _use_tiles(self, point: Point, constraints: Constraints) -> Iterator[Tiles]:
        """Yield the tiles of the point's graph, which are cut if need be, and give their kernels threads meanwhile."""
        if self.tiles is None or self.tiles.graph is not point.graph or self.tiles.phases != point.phases:
            patches = None if self.tiles is None else self.tiles.patches
            self.tiles = None  # The old tiles are freed before the new ones are made.
            with logged("PDASTiles"):
                self.tiles = Tiles(point.graph, point.table, constraints.fixed, self.instructions, self.single, patches)

        with self.threads.working() as n_threads:
            self.tiles.grid.use_threads(n_threads)
            try:
                yield self.tiles
            finally:
                self.tiles.grid.use_threads(1)


def _as_field(tiles: Tiles, point: Point) -> Field:
    """Return the point's own field if it is on these tiles, and otherwise read its table."""
    if point.field is not None and point.field.tiles is tiles:
        return point.field
    return tiles.read_table(point.table)


def _extrapolate(tiles: Tiles, point: Extrapolated) -> Field:
    """Return an extrapolated point as a field, without forming its table. It is collective."""
    current = _as_field(tiles, point.point)
    previous = _as_field(tiles, point.previous)
    current, result = Tiling.around(current, _NO_SPREADING, previous).copy_to_layout(current, previous)
    current.layout.extrapolate(current.values, result.values, point.factor, feasible=False)
    return result


@logged("PDASBand")
def _first_guess(tiles: Tiles, programme: Programme, guess: Guess) -> tuple[Field, Field]:
    """Return the projection of u = start + extrapolation·(start − previous), and u_old, on one layout.

    That layout depends on those points alone, and not on how they were found, so a restart takes the same steps.
    """
    old_point = programme.b.u_old
    start = guess.start
    threshold = spreading_threshold(programme)
    current = _as_field(tiles, start)
    previous = current if guess.previous is None else _as_field(tiles, guess.previous)
    extrapolates_guess = (
        isinstance(old_point, Extrapolated) and old_point.point is start and old_point.previous is guess.previous
    )

    # In either branch u is first a copy of the previous point, which the extrapolation then overwrites.
    if old_point is not start and not extrapolates_guess:
        u_old = _as_field(tiles, old_point)
        current, u, u_old = Tiling.around(current, threshold, u_old).copy_to_layout(current, previous, u_old)
    else:
        if start.u_old_fields is not None and start.u_old_fields[0] is previous:
            # The last certificate left both points on the layout that is needed.
            u = start.u_old_fields[1]
            start.u_old_fields = None
        else:
            second = None if previous is current else previous
            current, u = Tiling.around(current, threshold, second).copy_to_layout(current, previous)
        u_old = current
        if isinstance(old_point, Extrapolated) and extrapolates_guess:
            (u_old,) = current.tiling.copy_to_layout(u)
            current.layout.extrapolate(current.values, u_old.values, old_point.factor, feasible=False)

    current.layout.extrapolate(current.values, u.values, guess.extrapolation, feasible=True)
    u.update_ghosts()
    return u, u_old
