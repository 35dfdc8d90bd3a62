"""Read a mesh file of any supported format."""

import contextlib
import io
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..limits import require_memory
from .clean import Block, clean_mesh
from .gmsh_files import read_geo, read_msh
from .mesh import Mesh

_MESHIO_SHAPES = {"quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}
_GROUP_FIELDS = ("gmsh:physical", "medit:ref", "cell_tags", "nastran:ref", "tetgen:ref")


def read_mesh(path: Path) -> Mesh:
    if not path.is_file():
        raise InputError(f"the mesh file {path} does not exist")
    require_memory(8 * path.stat().st_size, f"reading {path}")
    reader = {".msh": read_msh, ".msh2": read_msh, ".msh4": read_msh, ".geo": read_geo}
    return reader.get(path.suffix.lower(), _read_with_meshio)(path)


def _read_with_meshio(path: Path) -> Mesh:
    import meshio

    chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            found = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits when no reader fits
        cause = " ".join(chatter.getvalue().split()) or str(error) or type(error).__name__
        raise InputError(f"{path} cannot be read as a mesh: {cause}") from None
    if "cannot handle" in chatter.getvalue():
        raise InputError(f"{path} has cells of a type that meshio cannot read")

    numbers = next((found.cell_data[name] for name in _GROUP_FIELDS if name in found.cell_data), None)
    blocks = []
    for k, cells in enumerate(found.cells):
        shape = cells.type.rstrip("0123456789")
        shape, rows = _MESHIO_SHAPES.get(shape, shape), np.asarray(cells.data, dtype=np.int64)
        sets = {name: parts[k] for name, parts in found.cell_sets.items() if not name.startswith("gmsh:")}
        if not sets and numbers is not None:
            sets = {str(number): numbers[k] == number for number in np.unique(numbers[k])}
        blocks.append(Block(shape, cells.dim, rows))
        blocks += [Block(shape, cells.dim, rows[part], [name]) for name, part in sets.items() if part is not None]
    return clean_mesh(str(path), np.arange(len(found.points)), found.points, blocks, np.zeros((0, 2), dtype=int))
