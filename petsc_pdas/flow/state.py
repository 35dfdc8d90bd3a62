"""The phase fractions, stored only where they are not zero."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..kernels.layout import Table
from ..kernels.rows import openness, rows_of, table_of
from ..kernels.solver.support import Growth, support
from ..kernels.tables import sampled, volumes, without_zeros
from ..mesh.space import Space
from ..parallel.collectives import total


class State:
    """An immutable state on this rank's nodes. ``volumes`` and ``support`` are collective."""

    def __init__(self, space: Space, table: Table) -> None:
        if len(table.row) == space.size and space.stencil.ghosts:
            table.row = np.pad(table.row, (0, space.stencil.ghosts))
        self.space, self.table, self.phases = space, table, table.phases

    @classmethod
    def from_rows(cls, space: Space, fractions: sp.csr_matrix) -> "State":
        """From one sparse row for each node."""
        return cls(space, table_of(fractions))

    def rows(self) -> sp.csr_matrix:
        """One sparse row for each node."""
        return rows_of(self.table, slice(self.space.size))

    def fractions(self) -> Table:
        """The state as users see it. In ``table``, the phases that move share out what the fixed ones leave."""
        frozen = self.space.frozen
        if frozen is None:
            return self.table
        rows = self.rows()
        rows.data *= np.repeat(openness(frozen), np.diff(rows.indptr))
        return table_of(rows + frozen)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each phase's fraction of the domain."""
        result, frozen = self._moving_volumes(), self.space.frozen_volumes
        return result if frozen is None else np.where(frozen > 0, frozen, result)

    def _moving_volumes(self) -> np.ndarray:
        return total(self.space.comm, volumes(self.table, self.space.stencil)).sum(axis=1)

    @cached_property
    def support(self) -> tuple[Table, np.ndarray]:
        """The state on the phases at or next to each node, and L·u on those entries. Elsewhere L·u is 0."""
        table, halo = self.space.with_ghosts(self.table)
        halo.destroy()
        return support(self.space.stencil, table)

    def take_support(self) -> Table:
        """The table of ``support``, which the state then no longer keeps."""
        table = self.support[0]
        del self.support
        return table

    def lightened(self) -> "State":
        """The same state, without what it has cached."""
        return State(self.space, self.table)

    def as_table(self) -> "State":
        """The same state, with nothing but its table and its volumes. Collective."""
        result = State(self.space, self.table)
        result.volumes = self.volumes
        return result

    def shaken(self, size: float) -> "State":
        """The state with its fractions changed by up to this share, at random but alike on any ranks."""
        table = self.table
        sites, phases = table.on_entries(self.space.sites_of(table.nodes)), table.phase[: table.size]
        values = table.own * (1 + size * np.sin((sites + 1.0) * (phases + np.sqrt(2)) * 1e4))
        return State(self.space, without_zeros(table, values, 0.0))

    def mapped(self, transition: sp.csr_matrix) -> "State":
        """The state in which the share ``transition[i, k]`` of phase i has become phase k everywhere."""
        return State.from_rows(self.space, self.rows() @ transition)

    def gathered(self) -> Table:
        """On rank 0, the whole state by site."""
        return self.space.gather(self.fractions())

    def moved(self, space: Space, move: Callable[[Any], Any]) -> "State":
        return State(space, move(self.table))


class Extrapolated(State):
    """The point that lies ``factor`` times as far again from ``older``. It may have negative fractions."""

    def __init__(self, state: State, older: State, factor: float) -> None:
        self.space, self.phases, self._state, self.older, self.factor = state.space, state.phases, state, older, factor

    @cached_property
    def table(self) -> Table:  # type: ignore[override]
        growth = Growth(self.space.stencil, self._state.table)
        growth.add_table(self.older.table)
        both = growth.result()[0]
        both.own[:] += self.factor * (both.own - sampled(self.older.table, both))
        return both
