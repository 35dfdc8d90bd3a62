"""Read a mesh file of any supported format."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ...errors import InputError
from ...mesh.mesh import Mesh
from ...parallel.limits import require_memory
from ..formats import refuse_unreadable
from ..text.decoding import read_text_head
from .abaqus import read_inp
from .gmsh_files import read_geo, read_msh
from .meshio_files import read_with_meshio

# meshio reads the files with any other suffix.
_READERS: dict[str, Callable[[Path], Mesh]] = {
    ".msh": read_msh,
    ".msh2": read_msh,
    ".msh4": read_msh,
    ".geo": read_geo,
    ".inp": read_inp,
}
_MEMORY_PER_FILE_BYTE = 8


def read_mesh(
    path: Path, groups: bool = False, field: str | None = None, walls: bool = False, curved: bool = False
) -> Mesh:
    """Read a mesh, in the format that its suffix names.

    With ``groups``, the caller needs the groups of cells, so it is an error if it is unclear which they are. In a file
    with arrays on its cells, ``field`` names the one that holds them. With ``walls``, groups of facets are read too if
    it is clear which they are. With ``curved``, a script's mesh gets the shape of its geometry.
    """
    if not path.is_file():
        raise InputError(f"the mesh file {path} does not exist")
    refuse_unreadable(path, "-mesh")
    require_memory(_MEMORY_PER_FILE_BYTE * path.stat().st_size, f"reading {path}")

    reader = _READERS.get(path.suffix.lower())
    if reader is read_geo:
        reader = partial(read_geo, curved=curved)
    try:
        return reader(path) if reader else read_with_meshio(path, groups, field, walls)
    except InputError:
        if re.search(r"(?i)DATASET\s+STRUCTURED_POINTS", read_text_head(path)):
            raise InputError(f"{path} holds voxels, and no mesh: give it to -initial, which makes a grid") from None
        raise
