"""Store phase fractions on tiles.

``Tiles`` lasts as long as a graph. A ``Tiling`` is one layout on those tiles, and a ``Field`` has values on a tiling.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.solver.terms import PairLaw
from ...kernels.structures import Table
from ...kernels.vector.baseline import Layout
from ...parallel.collectives import allreduce_sum, global_max
from ...parallel.graph import Graph
from ..phase_graph import WEIGHTLESS
from .bricks import cut_into_bricks
from .ghosts import NO_PAIRS, Exchange
from .patches import Patches
from .processor import import_kernels


class Tiles:
    """These are a graph's tiles, with the kernels that work on them.

    The nodes of a fixed phase are on no tile, and keep the label that ``table`` gives them.
    """

    def __init__(
        self, graph: Graph, table: Table, fixed: np.ndarray, instructions: str, single: bool, patches: Patches | None
    ) -> None:
        """Cut a box without fixed phases into bricks, and any other graph into patches.

        ``fixed`` is a mask of the phases. Only bricks can be in ``single`` precision, or use the widest vectors.
        ``patches`` are those of an earlier graph, which may fit this one too. It is collective.
        """
        self.graph = graph
        self.phases = table.phases
        self.unit_mass = float(graph.stencil.mass.max(initial=1e-300))

        has_fixed = bool(fixed.any())
        labels = table.row[: graph.size if has_fixed else 0]
        self.fixed_nodes = np.flatnonzero(np.isin(labels, np.flatnonzero(fixed)))
        self.fixed_labels = labels[self.fixed_nodes]

        lattice = None if has_fixed else graph.lattice()
        self.single = single and lattice is not None
        self.instructions = "avx2" if lattice is None and instructions == "avx512" else instructions
        self.kernels = import_kernels(self.instructions)

        self.patches: Patches | None = None
        if lattice is None:
            if patches is None or has_fixed or not patches.has_links_of(graph):
                patches = Patches(graph, self.fixed_nodes)
            self.patches = patches
            self.cut = patches.build_cut(graph, self.unit_mass)
        else:
            self.cut = cut_into_bricks(graph, lattice, self.kernels, single, self.unit_mass)
        self.weightless_addresses = np.flatnonzero(self.cut.mass == WEIGHTLESS)
        self.stages = range(len(self.cut.stage_colours))  # Ghosts are exchanged after each stage of a sweep.
        self.grid = self.kernels.Grid(self.cut, self.phases)

    @cached_property
    def addresses(self) -> np.ndarray:
        """Return the address of each of this rank's nodes, or −1 for a node that is on no tile."""
        nodes = self.cut.node.ravel()
        result = np.full(self.graph.size + 1, -1, dtype=np.int32)
        result[nodes] = np.arange(len(nodes), dtype=np.int32)  # Lanes without a node write to the last entry.
        return result[:-1]

    def read_table(self, table: Table) -> "Field":
        """Return a table as a field.

        Its layout lists only the phases that are there, and has no links. So the field can only be copied to another.
        """
        layout = self.grid.list_table(table)
        return Field(Tiling(self, layout), layout.read_table(table))


class TilePairs(NamedTuple):
    """This has a value for each pair of phases on each mixed tile, as ``Pairs`` in ``kernels/vector/terms.hpp``."""

    first: np.ndarray  # where each tile's values start, or −1 if they are all 0
    values: np.ndarray


class Tiling:
    """A tiling holds a layout, which says what phases each tile lists, and caches what the fields on it share."""

    def __init__(self, tiles: Tiles, layout: Layout) -> None:
        self.tiles = tiles
        self.layout = layout
        self._law_values: dict[PairLaw, np.ndarray] = {}

    @classmethod
    def around(
        cls,
        field: "Field",
        front_threshold: float,
        second: "Field | None" = None,
        seeds: tuple[np.ndarray, ...] = NO_PAIRS,
    ) -> "Tiling":
        """Return a tiling on which the field's interfaces can move, and which holds the ``second`` field as it is.

        A phase is listed one node further where its fraction times the row's diagonal is above ``front_threshold``.
        ``seeds`` has some addresses, and a phase to list at each. It is collective.
        """
        extents = field.layout.find_extents(field.values, front_threshold)
        second_layout = None
        second_extents = None
        if second is not None:
            second_layout = second.layout
            second_extents = second.layout.find_extents(second.values, front_threshold)

        ghost_seeds = field.tiles.cut.ghosts.fetch_present_phases(field.layout, extents)
        addresses, phases = map(np.concatenate, zip(seeds, *ghost_seeds))
        return cls(field.tiles, field.layout.list_near(extents, second_layout, second_extents, addresses, phases))

    def copy_to_layout(self, *fields: "Field") -> list["Field"]:
        """Return copies of the fields on this layout, with their ghosts at 0."""
        layouts = {field.layout for field in fields}
        source_blocks = {layout: self.layout.find_source_blocks(layout) for layout in layouts}
        return [Field(self, self.layout.copy_field(source_blocks[field.layout], field.values)) for field in fields]

    @cached_property
    def exchange(self) -> Exchange:
        """Return the exchange of ghosts on this layout. The first use is collective."""
        return Exchange(self.tiles.cut.ghosts, self.layout, self.tiles.grid.dtype)

    @cached_property
    def pure_volumes(self) -> np.ndarray:
        """Return each phase's volume on this rank's pure tiles."""
        return self.layout.compute_pure_volumes()

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each mixed tile's pairs of phases start, and those pairs, with shape (n_pairs, 2)."""
        return self.layout.list_pairs()

    def evaluate_law(self, law: PairLaw) -> np.ndarray:
        """Return the law's value for each of the ``pairs``."""
        if law not in self._law_values:
            _, pairs = self.pairs
            self._law_values[law] = law.between(pairs[:, 0], pairs[:, 1])
        return self._law_values[law]

    def pack_by_tile(self, values: np.ndarray) -> TilePairs:
        """Pack a value for each of the ``pairs`` for the kernels, which skip the tiles where all are 0."""
        first, _ = self.pairs
        if len(first):
            has_nonzero = np.logical_or.reduceat(values != 0, first)
            first = np.where(has_nonzero, first, -1)
        return TilePairs(first, values)


class Field:
    """A field has values for each phase that a layout lists, with shape (n_groups, n_blocks, n_lanes)."""

    def __init__(self, tiling: Tiling, values: np.ndarray) -> None:
        self.tiling = tiling
        self.tiles = tiling.tiles
        self.layout = tiling.layout
        self.values = values

    def update_ghosts(self) -> None:
        """Fetch the values of all ghosts from their owners. It is collective."""
        for stage in self.tiles.stages:
            self.tiling.exchange.update(self.values, stage)

    def compute_volumes(self) -> np.ndarray:
        """Return each phase's volume, which is 0 for a fixed phase. It is collective."""
        local_volumes = self.tiling.pure_volumes + self.layout.compute_mixed_volumes(self.values)
        return allreduce_sum(self.tiles.graph.comm, local_volumes)

    def find_max_of_touching(self, values: np.ndarray) -> float:
        """Return the largest value of any pair of phases that meet at a node, or 0 if there is none.

        ``values`` has a number that is not negative for each of the tiling's ``pairs``. It is collective.
        """
        first, _ = self.tiling.pairs
        local_max = self.layout.find_max_of_touching(self.values, TilePairs(first, values))
        return global_max(self.tiles.graph.comm, local_max)

    def to_table(self) -> Table:
        """Return the field as a table, which includes the nodes of the fixed phases."""
        tiles = self.tiles
        labels = np.zeros(tiles.graph.size + tiles.graph.stencil.ghosts, dtype=np.int32)
        labels[tiles.fixed_nodes] = tiles.fixed_labels
        self.layout.write_labels(self.values, labels)

        table = Table.allocate(tiles.phases, labels)
        self.layout.write_entries(self.values, table)
        return table


class TileValues:
    """This has a number at each node of a layout's mixed tiles, and stands for 0 at all other nodes.

    ``vectors`` has shape (n_groups, n_mixed_tiles, n_lanes).
    """

    def __init__(self, tiling: Tiling, vectors: np.ndarray) -> None:
        self.tiles = tiling.tiles
        self.layout = tiling.layout
        self.vectors = vectors

    def by_node(self) -> np.ndarray:
        """Return the values as an array over this rank's nodes."""
        result = np.zeros(self.tiles.graph.size)
        self.tiles.grid.write_nodal(self, result)
        return result
