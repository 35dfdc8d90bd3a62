"""Read the states of a frame or a checkpoint, however many ranks wrote them.

Throughout, ``store`` is the open main file at ``path``, and ``name`` is a group that each rank wrote.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ...kernels.rows import csr_to_table, labels_to_table, stack_rows, take_rows
from ...kernels.structures import Table
from ...mesh.box import Block, Box, block_indices, numbers_within
from ...mesh.mesh import Mesh
from ...parallel.limits import require_numbered
from ..hdf5 import h5py
from .files import open_for_reading

_READ_AT_ONCE = 2**21  # about this many nodes are in a slab


def open_rank_groups(
    path: Path, store: h5py.File, name: str, ranks: Iterable[int] | None = None
) -> Iterator[h5py.Group]:
    """Yield the group of this name that each rank wrote. A group is open only until the next one is asked for.

    Several ranks each wrote a file of their own, and ``ranks`` may then choose among them. A single rank wrote into
    the main file. In format 1 all ranks did, each into a subgroup named by its number.
    """
    if "parts" in store.attrs:
        if ranks is None:
            ranks = range(store.attrs["ranks"])
        for rank in ranks:
            with open_for_reading(path.parent / store.attrs["parts"] / f"{rank}.h5") as part:
                yield part[name]
        return

    group = store[name]
    if "0" in group:
        for rank in range(len(group)):
            yield group[str(rank)]
    else:
        yield group


def read_adapted_mesh(path: Path) -> Mesh:
    """Read the whole of an adapted mesh."""
    with open_for_reading(path) as store:
        parts = [(part["points"][:], part["cells"][:]) for part in open_rank_groups(path, store, "/")]
        points, cells = map(np.concatenate, zip(*parts))
        return Mesh(points[:, : store["coordinates"][()]], cells, periodic_pairs=store["periodic_pairs"][:])


def read_nodal_field(path: Path, store: h5py.File, name: str) -> np.ndarray:
    """Read a dense nodal field, with a row for each site."""
    parts = ((group["site"][:], group["value"][:]) for group in open_rank_groups(path, store, name))
    sites, values = map(np.concatenate, zip(*parts))
    return values[np.argsort(sites)]


def read_state(path: Path, store: h5py.File, name: str, mesh: Mesh, n_phases: int) -> Table:
    """Read a whole state, with a row for each site."""
    if isinstance(mesh, Box):
        require_numbered(mesh.node_count, f"reading all of {path} in one process")
        return read_block(path, store, name, mesh.all_sites, n_phases)

    parts = [{key: values[:] for key, values in group.items()} for group in open_rank_groups(path, store, name)]
    whole = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    if "label" not in whole:  # An older format stores a site and a phase for each value.
        shape = (mesh.site_count, n_phases)
        return csr_to_table(sp.csr_matrix((whole["value"], (whole["site"], whole["phase"])), shape))

    table = Table.unpack(n_phases, whole["label"], whole["phase"], whole["value"])
    return take_rows(table, np.argsort(whole["site"]))


def read_block(path: Path, store: h5py.File, name: str, wanted: Block, n_phases: int) -> Table:
    """Read a box's state on the wanted block of sites, with x fastest. Only the parts that overlap it are opened."""
    blocks = store["cuts"][:]
    overlaps = _intersect(blocks, wanted)
    ranks = np.flatnonzero((overlaps[:, 1] > overlaps[:, 0]).all(axis=1))

    parts = [labels_to_table(np.zeros(0), n_phases)]  # The wanted block may be empty.
    order = np.empty((wanted[1] - wanted[0]).prod(), dtype=np.int32)
    n_read = 0
    for rank, group in zip(ranks, open_rank_groups(path, store, name, ranks.tolist())):
        layers = range(*overlaps[rank, :, -1])
        for slab, table in _read_slabs(group, blocks[rank], layers, n_phases):
            axis_indices = block_indices(_intersect(slab, wanted))
            parts.append(take_rows(table, numbers_within(slab, axis_indices)))

            places = numbers_within(wanted, axis_indices)
            order[places] = np.arange(n_read, n_read + len(places), dtype=np.int32)
            n_read += len(places)

    stacked = stack_rows(parts)
    del parts
    return take_rows(stacked, order)


def _intersect(blocks: np.ndarray, other: Block) -> np.ndarray:
    """Return what a block, or each of an array of them, has in common with another. An empty one has stop ≤ first."""
    first = np.maximum(blocks[..., 0, :], other[0])
    stop = np.minimum(blocks[..., 1, :], other[1])
    return np.stack([first, stop], axis=-2)


def _read_slabs(group: h5py.Group, block: Block, layers: range, n_phases: int) -> Iterator[tuple[Block, Table]]:
    """Cut a rank's stored block across its last axis into slabs of bounded size, and yield those in these layers.

    Each comes with its table. The labels of the earlier slabs are read too, since they say where its entries start.
    """
    layer_size = int(np.prod(block[1, :-1] - block[0, :-1]))
    thickness = _READ_AT_ONCE // layer_size + 1
    first_layer = block[0, -1]

    n_entries = 0
    for first in range(first_layer, layers.stop, thickness):
        stop = min(first + thickness, layers.stop)
        label = group["label"][(first - first_layer) * layer_size : (stop - first_layer) * layer_size]

        # A mixed node's label is minus the number of its entries.
        entries = slice(n_entries, n_entries - int(label[label < 0].sum()))
        n_entries = entries.stop

        if stop > layers.start:
            slab = block.copy()
            slab[:, -1] = first, stop
            yield slab, Table.unpack(n_phases, label, group["phase"][entries], group["value"][entries])
