"""A step's programme as the sweeps read it. ``kernels/tiles/sweeps.hpp`` has the formula."""

import numpy as np

from ...kernels.layout import spans
from ...kernels.tiles.baseline import FIRST_BLOCK
from ..step import Step
from .fields import Field


def is_plain(step: Step) -> bool:
    """Whether all pairs of phases and all nodes are alike. The tile kernels then need nothing from a table."""
    model = step.model
    return model.pairs.are_alike and model.force.ndim == 1 and model.walls is None and step.space.frozen is None


class Terms:
    """The terms of K and b that vary from node to node, as arrays on the layout of the anchor's field."""

    def __init__(self, step: Step, anchor: Field) -> None:
        model, layout = step.model, anchor.layout
        self.anchor, self.concavity = anchor.values, model.concavity
        self.load = self.aside = self.proximal = self.first_pair = self.pairs = None
        self._oblique: list[tuple[np.ndarray, ...]] = []
        self.pairs_are_tensions = model.pairs.tensions is not None
        if is_plain(step):
            self.pull = layout.pulls(anchor.values, step.pull, model.pairs.junction_drag)
            return

        K, b, tiles = step.programme.K, step.programme.b, layout.tiles
        nodes = anchor.lattice.nodes[tiles[:, 0]].reshape(len(tiles), 2, anchor.values.shape[2]).transpose(1, 0, 2)

        def by_tile(by_node: np.ndarray | None, plus: float = 0.0) -> np.ndarray:
            result = layout.new_by_tile()
            result[:] = plus if by_node is None else plus + np.append(by_node, 0.0)[nodes]
            return result

        self.pull = by_tile(K.nodal_shift, step.pull)
        self.proximal = None if K.proximal is None else by_tile(K.proximal)
        if b.by_node is not None or b.on_demand is not None:
            self.load = _load(step, anchor, tiles, nodes)
        if K.s is not None or K.R is not None:
            self.first_pair, self.pairs = _couplings(step, anchor)
        if len(anchor.lattice.oblique[0]):
            self.aside, self._oblique = layout.new_field(), _oblique_links(anchor)
            self.aside[:] = 0

    def refresh(self, u: Field, colour: int) -> None:
        """Sum the oblique neighbours of the nodes of one colour, which a sweep cannot reach by itself."""
        if self._oblique:
            places, place_of, sources, weights = self._oblique[colour]
            sums = np.bincount(place_of, weights * u.values.reshape(-1)[sources], len(places))
            self.aside.reshape(-1)[places] = sums  # type: ignore[union-attr]


def _oblique_links(field: Field) -> list[tuple[np.ndarray, ...]]:
    """For each colour: the places in a field that have such links; and for each link, which of those it has, the
    place of its neighbour and its weight."""
    (here, there, weights), layout = field.lattice.oblique, field.layout
    pairs = layout.phases_at(here)
    places, sources = layout.places(here, pairs, True), layout.places(there, pairs, False)
    colours, blocks, _ = np.unravel_index(places, field.values.shape)
    chosen = ((colours == colour) & (blocks >= FIRST_BLOCK) for colour in (0, 1))
    return [(*np.unique(places[k], return_inverse=True), sources[k], weights[pairs[k, 0]]) for k in chosen]


def _load(step: Step, anchor: Field, tiles: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The force at each node, less the walls' slope."""
    model, phases, load = step.model, anchor.layout.phases, anchor.layout.new_field()
    first, count = tiles[:, 2:].T
    load[:] = 0
    if model.nodal_force is not None and step.space.size:  # what a lane with no unknown gets is never read
        load[:, FIRST_BLOCK:] = model.nodal_force[np.repeat(nodes, count, axis=1), phases[FIRST_BLOCK:, None]]
        load /= model.pairs.largest_tension
    if (wetting := step.programme.b.on_demand) is not None:
        assert model.walls is not None
        on_wall = np.zeros(step.space.size + 1, dtype=bool)
        on_wall[model.walls.nodes] = True
        colour, tile, lane = np.nonzero(on_wall[nodes])
        blocks, counts = spans(first[tile], first[tile] + count[tile]), count[tile]
        at = np.repeat(colour, counts), blocks, np.repeat(lane, counts)
        wall_nodes = np.repeat(nodes[colour, tile, lane], counts)
        load[at] -= wetting.slopes_at(wall_nodes, phases[blocks], anchor.values[at].astype(float))
    return load


def _couplings(step: Step, anchor: Field) -> tuple[np.ndarray, np.ndarray]:
    """Where each tile's P starts, or −1 if all its phases are coupled as with equal tensions; and the entries of P."""
    first, pairs = anchor.layout.pairs(ordered=True)
    values = step.model.pairs.couplings(*np.ascontiguousarray(pairs.T))
    return np.where(np.logical_or.reduceat(values != 0, first), first, -1) if len(first) else first, values
