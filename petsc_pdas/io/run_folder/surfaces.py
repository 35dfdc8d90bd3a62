"""Write the sharp interfaces as a mesh for ParaView, and as a closed surface for each phase."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ...mesh.mesh import Outline
from ...physics.boundaries import Boundaries
from ...post.view import Simplices, View
from ..hdf5 import h5py
from .files import open_atomically, open_for_writing, write_text
from .ownership import MARK, may_write, remove_surfaces
from .xdmf import add_data_item, add_unstructured_mesh

_CHUNK_ROWS = 2**16
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_STL_HEADER_SIZE = 80
_MAX_STEM_LENGTH = 100


def write_interfaces(view: View, boundaries: Boundaries, folder: Path) -> None:
    """Write interfaces.h5 and then interfaces.xdmf, unless one of them is a user's file. It is collective."""

    def may_write_both(_: Iterator) -> bool:
        return may_write(folder / "interfaces.h5") and may_write(folder / "interfaces.xdmf")

    # Streaming nothing runs the check on the leader alone, and passes any error on to the others.
    if not view.team.broadcast(view.team.stream([], may_write_both)):
        return

    dim = view.outline.dim
    point_dtype, cell_dtype = _choose_dtypes(view.outline)

    def write(parts: Iterator[Simplices]) -> None:
        with open_for_writing(folder / "interfaces.h5") as store:
            n_points, n_cells = _store_interfaces(store, parts, boundaries, dim, point_dtype, cell_dtype)

        root = Element("Xdmf", Version="3.0")
        grid = SubElement(SubElement(root, "Domain"), "Grid", Name="interfaces", GridType="Uniform")
        add_unstructured_mesh(grid, "interfaces.h5", (n_cells, dim), n_points, cell_dtype, point_dtype)
        data_types = {"phase_a": "Int", "phase_b": "Int"}
        if boundaries.orientations is not None:
            data_types["misorientation"] = "Float"
        for name, data_type in data_types.items():
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Cell")
            add_data_item(attribute, f"interfaces.h5:/{name}", (n_cells,), data_type)
        indent(root)
        write_text(folder / "interfaces.xdmf", tostring(root, encoding="unicode") + "\n")

    view.team.stream(view.interfaces, write)


def _choose_dtypes(outline: Outline) -> tuple[str, str]:
    """Return the types of the interfaces' points and cells."""
    # Single precision is enough, unless the mesh lies far from the origin.
    is_far = np.abs(outline.low).max() + outline.sides.max() > 1e4 * outline.spacing
    point_dtype = "f8" if is_far else "f4"

    # The interfaces of so large a mesh may have too many corners for 32 bits.
    cell_dtype = "i8" if outline.cells >= 2**31 else "i4"
    return point_dtype, cell_dtype


def _store_interfaces(
    store: h5py.File, parts: Iterator[Simplices], boundaries: Boundaries, dim: int, point_dtype: str, cell_dtype: str
) -> tuple[int, int]:
    """Append the parts to the file one by one, and return the numbers of points and cells."""

    def create_dataset(name: str, row_shape: tuple[int, ...], dtype: str, **filters: int) -> h5py.Dataset:
        return store.create_dataset(
            name, (0, *row_shape), dtype, maxshape=(None, *row_shape), chunks=(_CHUNK_ROWS, *row_shape), **filters
        )

    # These stay open, since a dataset that is closed forgets its last chunk, and must read and compress it again.
    datasets = [
        create_dataset("points", (3,), point_dtype),
        create_dataset("cells", (dim,), cell_dtype),
        create_dataset("phase_a", (), "i4", compression=1, shuffle=True),
        create_dataset("phase_b", (), "i4", compression=1, shuffle=True),
    ]
    if boundaries.orientations is not None:
        datasets.append(create_dataset("misorientation", (), "f4", compression=1, shuffle=True))

    n_points = 0
    n_cells = 0
    for points, cells, phases in parts:
        lower_phase = np.minimum(*phases.T)
        higher_phase = np.maximum(*phases.T)
        cells = np.add(cells[:, :dim], n_points, dtype=cell_dtype)
        if dim == 3:
            # The normal must point from the lower phase to the higher. Where it does not, this swaps two corners.
            swap = (cells[:, 2] - cells[:, 0]) * (phases[:, 0] > phases[:, 1])
            cells[:, 0] += swap
            cells[:, 2] -= swap

        arrays = [points, cells, lower_phase, higher_phase]
        if boundaries.orientations is not None:
            arrays.append(_compute_misorientations(boundaries, lower_phase, higher_phase))
        for dataset, values in zip(datasets, arrays):
            start = len(dataset)
            dataset.resize(start + len(values), axis=0)
            dataset[start:] = values.astype(dataset.dtype, copy=False)
        n_points += len(points)
        n_cells += len(cells)
    return n_points, n_cells


def _compute_misorientations(boundaries: Boundaries, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the misorientation of each simplex. Many lie between one pair of phases, which is evaluated once."""
    n_phases = int(second.max(initial=0)) + 1
    pairs, pair_of_simplex = np.unique(first.astype(np.int64) * n_phases + second, return_inverse=True)
    return boundaries.misorientations(*np.divmod(pairs, n_phases))[pair_of_simplex]


def write_stl(view: View, names: list[str], folder: Path) -> None:
    """Write each phase's closed surface to a binary STL file in the subfolder stl. It is collective.

    A phase that crosses the periodic sides of a box is closed along them, in several parts.
    """

    def write(parts: Iterator[Simplices]) -> None:
        triangles = ((points[cells].astype("f4"), pairs) for points, cells, pairs in parts)
        corners, phases = map(np.concatenate, zip(*triangles))
        sides_by_phase = _group_sides_by_phase(corners, phases)

        remove_surfaces(folder)
        stems = _choose_file_stems(names)
        for phase, sides in sides_by_phase.items():
            path = folder / "stl" / f"{stems[phase]}.stl"
            if may_write(path):
                path.parent.mkdir(exist_ok=True)
                _write_stl_file(path, _build_facets(corners, sides))

    view.team.stream(view.cut_interfaces(closed=True), write)


def _group_sides_by_phase(corners: np.ndarray, phases: np.ndarray) -> dict[int, np.ndarray]:
    """Return the sides of the triangles that each phase lies on. Triangle t has the sides 2t and 2t + 1.

    ``corners`` has shape (n_triangles, 3, 3). ``phases`` has shape (n_triangles, 2), and is −1 outside the domain.
    A triangle is left out unless its corners are distinct even in single precision.
    """
    has_distinct_corners = (corners != np.roll(corners, 1, axis=1)).any(axis=2).all(axis=1)
    phase_of_side = phases.ravel()
    sides = np.flatnonzero(np.repeat(has_distinct_corners, 2) & (phase_of_side >= 0))
    sides = sides[np.argsort(phase_of_side[sides], kind="stable")]
    present, starts = np.unique(phase_of_side[sides], return_index=True)
    return dict(zip(present.tolist(), np.split(sides, starts[1:])))


def _choose_file_stems(names: list[str]) -> list[str]:
    """Make the phases' names safe for files. If two are then alike but for case, each gets its phase's number."""
    stems = [re.sub(r"[^\w.+-]|^\.", "_", name)[:_MAX_STEM_LENGTH] for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        return [f"{phase}-{stem}" for phase, stem in enumerate(stems)]
    return stems


def _build_facets(corners: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the STL facets for these sides of the triangles. A second side has its corners reversed."""
    triangles, is_second_side = np.divmod(sides, 2)
    facets = np.zeros(len(sides), _STL_FACET)
    facets["corners"] = np.where(is_second_side[:, None, None], corners[triangles, ::-1], corners[triangles])
    del triangles, is_second_side

    edges = np.diff(facets["corners"].astype(float), axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    facets["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    return facets


def _write_stl_file(path: Path, facets: np.ndarray) -> None:
    header = MARK.encode().ljust(_STL_HEADER_SIZE)
    count = np.array(len(facets), "<u4").tobytes()
    with open_atomically(path) as file:
        file.write(header + count + facets.tobytes())
