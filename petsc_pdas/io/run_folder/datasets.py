"""Write frames and checkpoints.

Each rank writes its own part of one, and only then does rank 0 write the main file, which names the parts. So a main
file never names a part that is not yet whole. A run on one rank puts everything into the main file.
"""

import json
import shutil
import uuid
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from ...flow.flow import Flow
from ...flow.state import State
from ...kernels.post.corners import find_row_leaders
from ...kernels.rows import take_rows
from ...kernels.structures import Table
from ...mesh.box import Block
from ...mesh.box_space import BoxSpace
from ...mesh.space import Space
from ...parallel.collectives import allgather, allgatherv, on_every_rank, on_root
from ...parallel.messages import broadcast
from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries
from ...post.results import tabulate_euler_angles
from ...post.sharp_measures import SharpMeasures
from ...post.view import View
from ..hdf5 import h5py
from .compression import Datasets, write_datasets
from .files import CHECKPOINT_PARTS, choose_format, open_for_writing, write_error
from .stored_physics import physics_datasets
from .xdmf import MAX_FIELDS, add_nodal_views, field_shape, is_listed_box, missing_value

# The first item is the interaction matrix A. Only rank 0 has the nodal data of the others.
Physics = tuple[np.ndarray | None, Boundaries, Annealing]


def write_frame(
    path: Path,
    state: State,
    view: View,
    measures: SharpMeasures | None,
    orientations: np.ndarray | None,
    mesh_name: str = "",
) -> None:
    """Write the exact state, the fields for ParaView, and rank 0's sharp measures if it has any. It is collective.

    With ``orientations``, the fields include the leading phase's Euler angles. ``mesh_name`` is the path of an adapted
    mesh within the run folder.
    """
    space = state.space
    table = state.fractions()
    field_table, block = space.table_for_fields(table, view.table)
    shape = field_shape(space.outline)
    extents = _gather_extents(space, block, len(shape))
    angles = tabulate_euler_angles(orientations)
    dtypes = _field_dtypes(state.phases, angles)

    first, stop = extents[space.comm.rank]
    fields = ((name, values.reshape(stop - first)) for name, values in _compute_fields(field_table, angles, dtypes))
    own_datasets = chain(fields, _state_datasets("state", space, table, view.table))

    main_datasets = []
    if measures is not None:
        main_datasets = [(f"survey/{name}", values) for name, values in vars(measures).items() if values is not None]

    def add_virtual_datasets(store: h5py.File) -> None:
        if space.comm.size > 1:
            for name, dtype in dtypes.items():
                join_parts(store, name, shape, dtype, path.stem, extents)
        if is_listed_box(space.outline):
            add_nodal_views(store)
        if mesh_name:
            store.attrs["mesh"] = mesh_name

    write_files(space, path, path.stem, own_datasets, main_datasets, view.threads, add_virtual_datasets)


def write_checkpoint(path: Path, flow: Flow, physics: Physics, record: dict, threads: int) -> None:
    """Write a checkpoint, and then remove the parts of earlier ones. It is collective.

    Its parts go into a folder with a new name, so the previous checkpoint stays whole until the main file is replaced.
    """
    model = flow.model
    space = flow.state.space
    interaction, boundaries, annealing = physics

    summary = {
        "record": json.dumps(record),
        "lambda": flow.lam,
        "volumes": model.constraints.volumes,
        "conserved": model.constraints.conserved,
    }
    if interaction is not None:
        summary["interaction"] = interaction
    if "force" not in model.nodal:
        summary["force"] = model.force

    state_names = ["state"]
    if space.frozen is not None:
        state_names.append("open_state")
    if flow.previous is not None:
        state_names.append("older_state")
    summary["states"] = json.dumps(state_names)

    def own_datasets() -> Iterator[tuple[str, object]]:
        yield from model.nodal.checkpoint_datasets(space)
        yield from _state_datasets("state", space, flow.state.fractions())
        if space.frozen is not None:
            yield from _state_datasets("open_state", space, flow.state.table)
        if flow.previous is not None:
            yield from _state_datasets("older_state", space, flow.previous.table)

    new_name = broadcast(space.comm, uuid.uuid4().hex[:12])
    parts_folder = f"{CHECKPOINT_PARTS}/{new_name}"
    main_datasets = chain(summary.items(), physics_datasets(boundaries), physics_datasets(annealing))
    write_files(space, path, parts_folder, own_datasets(), main_datasets, threads, version=record["format_version"])

    if space.comm.rank == 0:
        all_folders = set(path.parent.glob(f"{CHECKPOINT_PARTS}/*"))
        for old_folder in all_folders - {path.parent / parts_folder}:
            shutil.rmtree(old_folder, ignore_errors=True)


def write_files(
    space: Space,
    path: Path,
    parts_folder: str,
    own_datasets: Datasets,
    main_datasets: Datasets,
    threads: int,
    finish: Callable[[h5py.File], None] | None = None,
    version: int | None = None,
) -> None:
    """Write each rank's own datasets to its part, and then rank 0's main datasets to ``path``. It is collective.

    ``parts_folder`` is relative to the folder of ``path``. ``finish`` may add to the main file before it is closed.
    """
    comm = space.comm
    version = version or choose_format(space.is_adapted)

    def write_part() -> None:
        folder = path.parent / parts_folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(folder, error) from None
        with open_for_writing(folder / f"{comm.rank}.h5", version) as store:
            write_datasets(store, own_datasets, threads)

    def write_main_file() -> None:
        only_part = own_datasets if comm.size == 1 else []
        with open_for_writing(path, version) as store:
            write_datasets(store, chain(only_part, main_datasets, [("cuts", space.partition)]), threads)
            if comm.size > 1:
                store.attrs.update(parts=parts_folder, ranks=comm.size)
            if finish is not None:
                finish(store)

    if comm.size > 1:
        on_every_rank(comm, write_part)
    on_root(comm, write_main_file)


def _state_datasets(
    group: str, space: Space, table: Table, rows_on_part: Table | None = None
) -> Iterator[tuple[str, object]]:
    """Yield the datasets of this rank's rows of a state.

    A mesh stores the site of each row, and a box stores its rows with x fastest. ``rows_on_part`` is the same table
    at the nodes of ``space.part``. On a box that is already in the right order, so it saves reordering the rows.
    """
    if not isinstance(space, BoxSpace):
        table = take_rows(table, np.arange(space.size))
        yield f"{group}/site", space.sites.astype(np.int32)
    elif rows_on_part is None:
        table = space.to_block_order(table)
    else:
        table = space.part.restrict_table(space.block, rows_on_part)

    for name, values in zip(("label", "phase", "value"), table.pack()):
        yield f"{group}/{name}", values


def _gather_extents(space: Space, block: Block, n_axes: int) -> np.ndarray:
    """Return every rank's block as indices of a field's array, with shape (n_ranks, 2, n_axes). It is collective.

    That array has x last, and leading axes of length 1 for those that the blocks lack.
    """
    blocks = allgatherv(space.comm, block[None].astype(np.int64), allgather(space.comm, 1))
    n_missing = n_axes - blocks.shape[2]
    extents = np.pad(blocks[:, :, ::-1], ((0, 0), (0, 0), (n_missing, 0)))
    extents[:, 1, :n_missing] = 1
    return extents


def join_parts(
    store: h5py.File, name: str, shape: tuple[int, ...], dtype: str, parts_folder: str, extents: np.ndarray
) -> None:
    """Add a virtual dataset that shows the ranks' blocks of a field as one array."""
    virtual = h5py.VirtualLayout(shape, dtype)
    for rank, (first, stop) in enumerate(extents):
        if np.all(stop > first):
            source = h5py.VirtualSource(f"{parts_folder}/{rank}.h5", name, tuple(stop - first), dtype)
            virtual[tuple(map(slice, first, stop))] = source
    store.create_virtual_dataset(name, virtual, missing_value(dtype))


def _field_dtypes(n_phases: int, angles: dict[str, np.ndarray]) -> dict[str, str]:
    """Return the type of each field, by the name of its dataset."""
    dtypes = {"fields/phase": "i4", "fields/mixing": "f4"}
    dtypes |= {f"fields/{name}": "f4" for name in angles}
    if n_phases <= MAX_FIELDS:
        dtypes |= {f"fields/u/{phase}": "f4" for phase in range(n_phases)}
    return dtypes


def _compute_fields(
    table: Table, angles: dict[str, np.ndarray], dtypes: dict[str, str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the nodal values of each field in ``dtypes``, one at a time to save memory.

    Each is computed for the table's rows, which the pure nodes share, and only then spread to the nodes.
    ``angles`` has each Euler angle of the phases.
    """
    leading_phase, leading_fraction = find_row_leaders(table)

    def fractions_by_row(phase: int) -> np.ndarray:
        in_pure_rows = np.arange(table.phases + 1) == phase
        on_entries = table.owned_values * (table.phase[: table.size] == phase)
        in_mixed_rows = np.add.reduceat(on_entries, table.bounds[:-1]) if table.size else np.zeros(0)
        return np.r_[in_pure_rows, in_mixed_rows]

    angles_by_row = (by_phase[leading_phase] for by_phase in angles.values())
    fields_by_row = chain(
        [leading_phase, 1 - leading_fraction], angles_by_row, map(fractions_by_row, range(table.phases))
    )
    for (name, dtype), values in zip(dtypes.items(), fields_by_row):
        yield name, values.astype(dtype).take(table.row)
