"""Open the initial state that a user brings, and put it on a mesh."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...errors import InputError, notify
from ...io.arrays import as_real_array, read_npy
from ...io.ebsd.read import read_scan
from ...io.ebsd.scan import Scan
from ...io.export.grain_table import grain_table_path, is_grain_table
from ...io.formats import PICTURE_SUFFIXES, refuse_unreadable
from ...io.functions import Function, as_function, evaluate_at_nodes
from ...io.nodal_data import NodalTable, select_node_rows
from ...io.run_folder.record import StoredRun, open_run
from ...io.text.nodal_tables import read_nodal_table
from ...io.text.tables import split_source
from ...io.voxels.image_checks import describe_shading, warn_of_lines
from ...io.voxels.images import apply_thresholds, read_image, threshold_advice
from ...io.voxels.labels import Voxels, VoxelsOnBox, transfer_voxels_to_mesh
from ...io.voxels.read import read_voxels
from ...kernels.rows import labels_to_csr
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...mesh.transfer import interpolation_matrix
from ...options import Settings, split_option_list
from ...parallel.limits import MAX_PHASES
from ..loaded_run import Run
from .initial_phases import Phases, find_unique_labels, normalise_fractions, phases_from_groups, phases_from_words

_SCAN_OPTIONS = ("grain_angle", "min_grain_points", "min_confidence", "scan_frame")
_MAX_STRETCH = 1.02  # the ratio of an image's scale factors along two axes, above which there is a warning
_MAX_IMAGE_ASPECT = 50  # an array of 0 and 1 with more rows than this for each column holds fractions, and is no image


class Source:
    """The opened data of ``-initial``: an earlier ``run``, a ``function``, a ``table``, ``voxels``, or mesh groups.

    It is read before the mesh is built, since it may decide which mesh that is. An array that looks like an image is
    held both as a table and as voxels, until the mesh shows which it is. A raw EBSD ``scan`` has its grains as the
    voxels. ``name`` is what messages call the data.
    """

    def __init__(self, settings: Settings) -> None:
        given = settings.initial
        self.field = settings.initial_field
        self._threshold = settings.threshold
        if self._threshold is None and isinstance(given, str) and is_grain_table(grain_table_path(Path(given))):
            self._threshold = "none"  # Our own exports hold labels, however much they look like grey values.

        self.name = given if isinstance(given, str) else "the initial data"
        self.run: StoredRun | None = None
        self.function: Function | None = None
        self.table: NodalTable | None = None
        self.voxels: Voxels | None = None
        self.scan: Scan | None = None
        self.uses_groups = isinstance(given, str) and given == "groups"

        if isinstance(given, Run):
            self.run = given._stored
        elif callable(given):
            self.function = given
        elif not isinstance(given, str):
            self._set_table(NodalTable(self.name, None, as_real_array(given, self.name)))
        elif split_source(given)[1]:  # The names of columns follow that of the file.
            self._read_text_table(given, settings)
        elif not self.uses_groups:
            self._open_path(given, settings)

        if self._threshold is not None and self.voxels is None:
            raise InputError(f"-threshold is for images, and {self.name} is not one")
        for option in _SCAN_OPTIONS:
            if getattr(settings, option) is not None and self.scan is None:
                raise InputError(f"-{option} is for raw EBSD scans, and {self.name} is not one")
        if self.run is not None:
            self.run_mesh: Mesh = self.run.mesh  # as the new run sees it, which may be in another unit

    def _open_path(self, given: str, settings: Settings) -> None:
        """Open a run folder, or a file of any format."""
        path = Path(given)
        if os.path.isdir(path):
            self.run = _open_run_folder(path)
            return

        if scan := read_scan(path, settings):
            if settings.threshold is not None:
                raise InputError(f"-threshold is for images: -grain_angle divides {path} into grains")
            self.scan = scan
            self.voxels = scan.voxels
            self._threshold = "none"  # These are labels, however small the grains are.
            return

        if voxels := read_voxels(path, settings.initial_field):
            self.voxels = self._apply_threshold(voxels)
            if voxels.has_void and not voxels.labels.all():
                notify(
                    f"{np.mean(voxels.labels == 0):.2%} of the voxels of {path} are void, or in no grain: they become "
                    "a phase, named 0, which -fixed 0 keeps in place and out of the statistics"
                )
            return

        refuse_unreadable(path, "-initial")
        suffix = path.suffix.lower()
        if function := as_function(given, "initial"):
            self.function = function
        elif suffix in PICTURE_SUFFIXES:
            self.voxels = read_image(path, self._threshold, settings.initial_field)
        elif suffix == ".npy":
            self._set_table(NodalTable(given, None, as_real_array(read_npy(path), given)))
        else:
            self._read_text_table(given, settings)

    def _read_text_table(self, given: str, settings: Settings) -> None:
        names = None if settings.names is None else split_option_list(settings.names)
        self._set_table(read_nodal_table(given, True, names))

    def _set_table(self, table: NodalTable) -> None:
        """Keep a table, and keep it as voxels too if it may be an image. Fractions do not look like an image."""
        self.table = table
        array = table.values

        is_image = array.ndim == 3
        if array.ndim == 2 and array.dtype.kind != "U" and table.header is None:
            is_image = self._threshold is not None or (array.shape[1] > 1 and _looks_like_labels(array))
        if is_image:
            self.voxels = self._apply_threshold(Voxels.from_image(array))

    def _apply_threshold(self, voxels: Voxels) -> Voxels:
        """Cut grey values into labels in place, if ``-threshold`` asks for that."""
        if self._threshold not in (None, "none"):
            voxels.labels = apply_thresholds(voxels.labels, self._threshold)
        return voxels

    def map_to_mesh(self, mesh: Mesh, n_phases: int | None) -> Phases:
        """Return the fractions at the nodes of a mesh, and the names of the phases if the data has any.

        ``n_phases`` is the value of ``-phases``, if it is given.
        """
        if self.run is not None:
            return interpolation_matrix(self.run_mesh, mesh, self.name) @ self.run.fractions(), self.run.names
        if self.uses_groups:
            return phases_from_groups(mesh, self.field)
        if self.voxels is None or self.is_nodal_table(mesh):
            return self._map_nodal_values(mesh, n_phases)

        phase, n_phases, names = self.number_voxels(self.voxels, mesh, n_phases)
        if isinstance(mesh, Box) and mesh.dim == phase.ndim:
            return VoxelsOnBox(phase, n_phases), names
        return transfer_voxels_to_mesh(phase, n_phases, mesh, self.name), names

    def is_nodal_table(self, mesh: Mesh) -> bool:
        """Return whether data that looks like an image is a table of this mesh's nodes after all."""
        return self.table is not None and _may_be_nodal(self.table.values, mesh)

    def number_voxels(
        self, voxels: Voxels, mesh: Mesh, n_phases: int | None
    ) -> tuple[np.ndarray, int, list[str] | None]:
        """Return ``number_labels`` for voxels, and warn if they do not suit the mesh or do not look like labels."""
        table = self.table
        if table is not None and table.values.dtype.kind == "f" and table.values.ndim == 2:
            notify(f"{self.name} is read as an image of {len(table.values)} rows, with the top row first")
        numbered = self.number_labels(voxels.labels, n_phases, voxels.name)
        self._check_image(voxels, mesh)
        return numbered

    def _map_nodal_values(self, mesh: Mesh, n_phases: int | None) -> Phases:
        """Read a table or a function that gives each node a word, a row of fractions, or an integer label."""
        if self.table is not None:
            array = self.table.values_at_nodes(mesh)
            header = self.table.header
            rounding = self.table.rounding
        else:
            assert self.function is not None
            array = select_node_rows(evaluate_at_nodes(self.function, mesh, self.name), mesh, self.name)
            header = None
            rounding = 0.0

        if array.dtype.kind == "U":
            return phases_from_words(array.ravel(), self.name)
        if array.ndim == 2 and array.shape[1] > 1:
            return normalise_fractions(array.astype(float), self.name, rounding), header
        phase, n_phases, names = self.number_labels(array.ravel(), n_phases, str)
        return labels_to_csr(phase, n_phases), names

    def _check_image(self, voxels: Voxels, mesh: Mesh) -> None:
        """Warn if the labels look like grey values or drawn lines, or if the mesh distorts the image."""
        if self._threshold is None:
            if doubt := describe_shading(voxels.labels, shallow=False):
                notify(f"{self.name} {doubt}, so they may be grey values. {threshold_advice(voxels.labels)}")
        if self.scan is None:
            warn_of_lines(voxels, self.name)

        sides = mesh.bounds[1]
        if len(sides) == voxels.labels.ndim and sides.all():
            factors = sides / voxels.sides
            if factors.max() > _MAX_STRETCH * factors.min():
                undistorted_box = ",".join(f"{side:.6g}" for side in voxels.sides * factors[0])
                notify(
                    f"{self.name} is stretched by {factors.max() / factors.min():.3g} : 1 to fill the domain, which "
                    f"changes the shapes of its grains. -box {undistorted_box} would keep its proportions"
                )

    def number_labels(
        self, labels: np.ndarray, n_phases: int | None, name_of_label: Callable[[int], str]
    ) -> tuple[np.ndarray, int, list[str] | None]:
        """Return the phase of each label, in the shape of ``labels``, then the number of phases, and their names."""
        if labels.dtype.kind == "f" and np.any(labels != np.round(labels)):
            advice = "; for grey values, use -threshold" if labels.ndim > 1 else ""
            raise InputError(f"{self.name} has one value per node or pixel, so these must be labels: integers{advice}")
        if labels.dtype.kind not in "iu":
            labels = labels.astype(np.int64)

        # Plain labels within the range of ``-phases`` are the phases' numbers already, and some phases may be absent.
        if n_phases is not None and 0 <= labels.min() and labels.max() < n_phases and name_of_label is str:
            return labels, n_phases, None

        values, phase, counts = find_unique_labels(labels)
        if not 2 <= len(values) <= MAX_PHASES:
            raise InputError(
                f"{self.name} has {len(values)} different label(s); from 2 to {MAX_PHASES} phases are needed"
            )
        if values[0] < 0:
            notify(f"{self.name} has the label {values[0]}, which often means unindexed: it becomes a phase too")

        is_speckled_image = labels.ndim > 1 and len(values) > 8 and np.median(counts) < 4
        if is_speckled_image and self._threshold is None:
            notify(
                f"most of the {len(values)} labels of {self.name} cover only a few pixels. If they are grey values, "
                "cut them into phases with -threshold; -threshold none says that they are grain ids"
            )
        return phase, len(values), [name_of_label(int(value)) for value in values]


def _open_run_folder(path: Path) -> StoredRun:
    has_pictures = any(file.suffix.lower() in PICTURE_SUFFIXES for file in path.iterdir())
    if has_pictures and not (path / "checkpoint.h5").exists():
        raise InputError(
            f"{path} is no run folder. If its pictures are the slices of a volume, save them as one TIFF "
            "stack, as Fiji does after File > Import > Image Sequence"
        )
    return open_run(path)


def _looks_like_labels(array: np.ndarray) -> bool:
    """Return whether a 2D array is more likely an image of labels than a table of fractions."""
    if np.all(array.sum(axis=1) == 1):
        return False
    if array.dtype.kind != "f":
        return True

    # Real numbers that happen to be whole may also be faulty fractions, or a few columns of a table.
    n_rows, n_columns = array.shape
    is_one_hot = n_rows > _MAX_IMAGE_ASPECT * n_columns and array.max() == 1
    is_whole = bool(np.all(array == np.round(array)))
    return is_whole and n_columns > 4 and not is_one_hot


def _may_be_nodal(array: np.ndarray, mesh: Mesh) -> bool:
    """Return whether an array that looks like an image has a row for each node, and could be a table after all."""
    if array.ndim != 2 or len(array) != mesh.node_count:
        return False
    return array.max() <= 1 or array.shape[1] < 3
