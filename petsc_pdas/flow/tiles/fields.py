"""Phase fractions on tiles."""

from functools import cached_property

import numpy as np

from ...kernels.layout import Table
from ...kernels.tiles.baseline import Layout
from ...parallel.collectives import total
from ..state import State
from .ghosts import NO_PAIRS, Exchange
from .lattice import Lattice


class Tiling:
    """A layout, which says what phases each tile lists, with what the fields on it share."""

    def __init__(self, lattice: Lattice, layout: Layout) -> None:
        self.lattice, self.layout = lattice, layout

    @classmethod
    def around(cls, field: "Field", also: "Field | None", seeds: tuple[np.ndarray, ...] = NO_PAIRS) -> "Tiling":
        """Room for the field to move in, for the other as it is, and for these addresses and phases. Collective."""
        lattice, extents = field.lattice, field.extents()
        other, other_extents = (None, None) if also is None else (also.layout, also.extents())
        addresses, phases = map(np.concatenate, zip(seeds, *lattice.ghosts.present(field.layout, extents)))
        return cls(lattice, field.layout.list_near(extents, other, other_extents, addresses, phases))

    def holding(self, field: "Field") -> "Field":
        """A copy of the field on this layout, with its ghosts at 0."""
        return Field(self, self.layout.resampled(field.layout, field.values))

    @cached_property
    def exchange(self) -> Exchange:
        """Collective."""
        return Exchange(self.lattice.ghosts, self.layout, self.lattice.grid.dtype)

    @cached_property
    def pure_volumes(self) -> np.ndarray:
        return self.layout.pure_volumes()


class Field:
    """Values for each phase that a layout lists, on all its tiles."""

    def __init__(self, tiling: Tiling, values: np.ndarray) -> None:
        self.tiling, self.lattice, self.layout, self.values = tiling, tiling.lattice, tiling.layout, values

    @classmethod
    def of(cls, state: State, lattice: Lattice) -> "Field":
        """The state's own field, or else one made from its table, which can only be copied to another layout."""
        if isinstance(state, TileState) and state.field.lattice is lattice:
            return state.field
        layout = lattice.grid.list_table(lattice.nodes, state.table)
        return cls(Tiling(lattice, layout), layout.read_table(lattice.nodes, state.table))

    def extents(self) -> np.ndarray:
        """For each phase on each tile: whether it is present, and which of the tile's faces it is near."""
        return self.layout.extents(self.values, self.lattice.spreading)

    def update_ghosts(self) -> None:
        for colour in (0, 1):
            self.tiling.exchange.update(self.values, colour)

    def volumes(self) -> np.ndarray:
        """Collective. Those of fixed phases are 0."""
        return total(self.lattice.space.comm, self.tiling.pure_volumes + self.layout.mixed_volumes(self.values))

    def table(self) -> Table:
        lattice, space = self.lattice, self.lattice.space
        labels = np.zeros(space.size + space.stencil.ghosts, dtype=np.int32)
        labels[lattice.filled] = lattice.filling
        self.layout.write_labels(self.values, lattice.nodes, labels)
        table = Table.with_room(lattice.phases, labels)
        self.layout.write_entries(self.values, lattice.nodes, table)
        return table


class TileState(State):
    """A state on tiles. Its table is made only if something asks for it."""

    def __init__(self, field: Field, anchor: Field | None = None, anchor_copy: Field | None = None) -> None:
        """The layout was listed around the field and its step's ``anchor``. The next step may use up the copy."""
        self.graph = self.space = field.lattice.space
        self.phases = field.lattice.phases
        self.field, self.anchor, self.anchor_copy = field, anchor, anchor_copy

    @cached_property
    def table(self) -> Table:  # type: ignore[override]
        return self.field.table()

    def _weighted_sums(self) -> np.ndarray:
        return self.field.volumes()

    def without_caches(self) -> State:
        return TileState(self.field)
