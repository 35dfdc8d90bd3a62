"""File formats by their suffixes, advice on those that are not read, and the choice of a file's array of labels."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, notify
from .text.decoding import read_text_head

PICTURE_SUFFIXES = (".png", ".bmp", ".gif", ".jpg", ".jpeg", ".tif", ".tiff")
VOXEL_FILES = (".vti", ".tesr", ".dream3d", ".hdf5")

# These are the usual names of an array of labels, in lower case, and in the order in which they are tried.
LABEL_ARRAYS = ("material", "spin", "featureids", "grainids", "grainid", "grain_id", "grain", "microstructure",
                "materialid", "featureid")  # fmt: skip
_MESHES = (".msh", ".msh2", ".msh4", ".geo", ".inp", ".vtu", ".vtk", ".med", ".obj", ".stl", ".ply", ".xdmf", ".e",
           ".exo", ".mesh", ".bdf", ".nas")  # fmt: skip
_COMPRESSED_MESHES = (".vol.gz", ".post.gz", ".dato.gz")  # these are read as they are, unlike other archives

# Each format that is not read has a text that says what it is, and how to convert it.
_UNREADABLE_FORMATS = {
    (".ang", ".ctf", ".h5oina"): "a raw EBSD scan, which only -initial reads",
    (".osc", ".crc", ".cpr", ".oh5", ".h5ebsd", ".ebsp"): (
        "a raw EBSD scan in a format that is not read. Export it as .ang, .ctf or .h5oina"
    ),
    (".tess",): "a Neper tessellation. Mesh it with neper -M, or make voxels with neper -T -loadtess -format tesr",
    (".geom",): "an old DAMASK geometry. Save it as .vti with DAMASK's Python tools",
    (".fe", ".dmp"): "a Surface Evolver file. Give the cells' volumes to -volumes, with -problem voronoi",
    (".step", ".stp", ".iges", ".igs", ".brep"): "a CAD model. Mesh it in gmsh, or Merge it in a .geo script",
    (".xlsx", ".xls", ".ods"): "a spreadsheet. Save the sheet as CSV",
    (".npz", ".mat", ".h5", ".nc"): "a container of arrays. Save the one that you want with numpy.save",
    (".vtr", ".vts", ".vtp", ".pvti", ".pvtu", ".pvd", ".vtm"): (
        "a kind of VTK file that is not read. In ParaView, save it as one .vti, or as one .vtu after Merge Blocks"
    ),
    (".nii", ".nrrd", ".mha", ".mhd", ".dcm", ".am", ".raw"): "an image volume. Save it as a TIFF stack, as Fiji does",
    (".gz", ".zip", ".bz2", ".xz"): "an archive. Unpack it first",
}


def refuse_unreadable(path: Path, option: str) -> None:
    """Raise if the name or the first line shows that this option cannot read the file."""
    if option == "-mesh" and path.name.lower().endswith(_COMPRESSED_MESHES):
        return

    suffix = path.suffix.lower()
    for suffixes, description in _UNREADABLE_FORMATS.items():
        if suffix in suffixes:
            raise InputError(f"{path} is {description}")
    if os.path.isfile(path) and read_text_head(path).startswith("ITEM: "):
        raise InputError(
            f"{path} is a text dump of SPPARKS or LAMMPS. SPPARKS writes a .vti with the dump style vtk, and with "
            "dump_modify's keywords vtk and sort id"
        )

    if option == "-mesh" and suffix in (*PICTURE_SUFFIXES, *VOXEL_FILES, ".npy"):
        raise InputError(f"{path} holds pixels or voxels, and no mesh: give it to -initial, which makes a grid for it")
    if option == "-initial" and suffix in _MESHES:
        raise InputError(f"{path} is a mesh: to start from its grains or regions, say -mesh {path} -initial groups")


def choose_label_array(
    path: Path, found: list[str], wanted: str | None, usual: tuple[str, ...], others: Sequence[str] = ()
) -> str:
    """Return which of the arrays of integers that were ``found`` in a file holds the labels.

    It is the one that the user ``wanted``. Otherwise the ``usual`` names, in lower case, are tried in order, and then
    a file's only array is taken. The user hears of ``others`` that could be meant instead.
    """
    if not found:
        raise InputError(f"{path} has no array of whole numbers that could be grain ids: segment it first")

    if wanted is not None:
        candidates = [name for name in found if wanted in (name, _strip_groups(name))]
    else:
        candidates = _find_usual_arrays(found, usual) or found
    if len(candidates) != 1:
        raise InputError(f"say which array of {path} holds the labels, with -initial_field: {', '.join(found)}")
    chosen = candidates[0]

    # An array with a usual name is rivalled only by others that have one.
    rivals = [name for name in others if name != chosen]
    if chosen.lower() in usual:
        rivals = [name for name in rivals if name.lower() in usual]
    if rivals and wanted is None:
        notify(f"the labels of {path} are taken from '{chosen}'; -initial_field takes another: {', '.join(rivals)}")
    return chosen


def _find_usual_arrays(found: list[str], usual: tuple[str, ...]) -> list[str]:
    """Return the arrays that have the first of the usual names that any has."""
    for usual_name in usual:
        if matches := [name for name in found if _strip_groups(name).lower() == usual_name]:
            return matches
    return []


def _strip_groups(name: str) -> str:
    """Return the last part of an array's path within an HDF5 file."""
    return name.rpartition("/")[2]
