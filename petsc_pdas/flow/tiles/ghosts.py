"""Ghost lanes: the copies that tiles hold of nodes on another rank, or at the far end of a periodic axis."""

from collections.abc import Callable

import numpy as np

from ...kernels.tiles.baseline import Layout
from ...parallel.halo import Halo

NO_PAIRS = np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32)


class Ghosts:
    """Every method is collective. A rank is its own neighbour across a periodic side."""

    def __init__(
        self, halo: Halo, addresses: np.ndarray, owner: np.ndarray, node: np.ndarray, colour: np.ndarray,
        address_of: Callable[[np.ndarray], np.ndarray],
    ) -> None:  # fmt: skip
        """The lane at each address stands for a ``node`` of the rank ``owner``, where it has this ``colour``."""
        self.halo, order = halo, np.argsort(colour, kind="stable")
        ranks = sorted({*halo.neighbours, *owner.tolist()})
        of_rank = {rank: order[owner[order] == rank] for rank in ranks}
        wanted = {rank: np.column_stack([node[k], colour[k]]).astype(np.int32) for rank, k in of_rank.items()}
        asked = halo.swapped(wanted)
        # For each neighbour: the addresses, with the red nodes first, and how many those are.
        self.received = {rank: (addresses[k], np.count_nonzero(colour[k] == 0)) for rank, k in of_rank.items()}
        self.sent = {rank: (address_of(a[:, 0]), np.count_nonzero(a[:, 1] == 0)) for rank, a in asked.items()}

    def listed(self, layout: Layout, extents: np.ndarray | None = None) -> dict[int, np.ndarray]:
        return {rank: layout.phases_at(addresses, extents) for rank, (addresses, _) in self.sent.items()}

    def present(self, layout: Layout, extents: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The addresses of the ghosts, each with every phase that is present on its owner's tile."""
        theirs = self.halo.swapped(self.listed(layout, extents))
        return [(self.received[rank][0][pairs[:, 0]], pairs[:, 1]) for rank, pairs in theirs.items()]


class Exchange:
    """Keeps the ghosts of the fields on one layout up to date. Every method is collective."""

    def __init__(self, ghosts: Ghosts, layout: Layout, dtype: np.dtype) -> None:
        self._halo, ours = ghosts.halo, ghosts.listed(layout)
        # For each colour and neighbour: places in a field, each with the array that their values travel in.
        self._sent: tuple[list, list] = [], []
        self._received: tuple[list, list] = [], []
        self._messages: tuple[list, list] = [], []
        for rank, theirs in ghosts.halo.swapped(ours).items():
            sources = _by_colour(layout, *ghosts.sent[rank], ours[rank], to_write=False)
            targets = _by_colour(layout, *ghosts.received[rank], theirs, to_write=True)
            for colour, (source, target) in enumerate(zip(sources, targets)):
                values = room = np.empty(len(source), dtype)
                if rank != ghosts.halo.comm.rank:
                    room = np.empty(len(target), dtype)
                    self._messages[colour].append((rank, values, room))
                self._sent[colour].append((source, values))
                self._received[colour].append((target, room))

    def update(self, field: np.ndarray, colour: int) -> None:
        flat = field.reshape(-1)
        for places, values in self._sent[colour]:
            flat.take(places, out=values, mode="clip")  # with any other mode, NumPy copies ``values``
        if self._messages[colour]:
            self._halo.swap(self._messages[colour])
        for places, values in self._received[colour]:
            flat[places] = values


def _by_colour(layout: Layout, addresses: np.ndarray, reds: int, pairs: np.ndarray, to_write: bool) -> tuple:
    places, split = layout.places(addresses, pairs, to_write), np.searchsorted(pairs[:, 0], np.int32(reds))
    return places[:split], places[split:]
