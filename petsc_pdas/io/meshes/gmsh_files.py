"""Read meshes through gmsh: ``.msh`` and ``.med`` files, ``.geo`` scripts and the current model."""

import codecs
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, notify
from ...mesh.clean import CellBlock, clean_mesh
from ...mesh.mesh import Mesh
from .geometry import attach_geometry

_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_MESH_SECTIONS = {b"MeshFormat", b"PhysicalNames", b"Entities", b"PartitionedEntities", b"Nodes", b"ParametricNodes",
                  b"Elements", b"Periodic", b"Periodicity"}  # fmt: skip


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """Yield the gmsh module, silent and with an empty model. A session that the caller has open is left as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"gmsh does not load ({error}); -mesh_nodes grids work without it") from None

    was_initialised = gmsh.isInitialized()
    if not was_initialised:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    previous_model = gmsh.model.getCurrent()
    previous_terminal = gmsh.option.getNumber("General.Terminal")

    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("petsc_pdas")
    try:
        yield gmsh
    finally:
        if was_initialised:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous_model)
            gmsh.option.setNumber("General.Terminal", previous_terminal)
        else:
            gmsh.finalize()


def extract_current_mesh(gmsh: Any, source: str, extra_pairs: Sequence = ()) -> Mesh:
    """Return the mesh of gmsh's current model, with its cells in the order of their physical groups' tags.

    ``source`` names the mesh in messages. ``extra_pairs`` has the tags of periodic nodes that gmsh does not report.
    """
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()

    tagged_blocks = []
    periodic_pairs = [np.array(extra_pairs, dtype=np.int64).reshape(-1, 2)]
    for dim, entity in model.getEntities():
        groups = [
            (int(tag), model.getPhysicalName(dim, tag) or str(tag))
            for tag in model.getPhysicalGroupsForEntity(dim, entity)
        ]
        lowest_group = min((tag for tag, _ in groups), default=0)

        element_types, _, node_tags_by_type = model.mesh.getElements(dim, entity)
        for element_type, node_tags in zip(element_types, node_tags_by_type):
            type_name, cell_dim, _, nodes_per_cell, _, _ = model.mesh.getElementProperties(element_type)
            shape = type_name.split()[0].lower()
            rows = node_tags.astype(np.int64).reshape(-1, nodes_per_cell)
            block = CellBlock(shape, cell_dim, rows, {name: slice(None) for _, name in groups})
            tagged_blocks.append((lowest_group, block))

        _, copies, originals, _ = model.mesh.getPeriodicNodes(dim, entity)
        periodic_pairs.append(np.column_stack([copies, originals]).astype(np.int64))

    blocks = [block for _, block in sorted(tagged_blocks, key=lambda pair: pair[0])]
    return clean_mesh(source, tags.astype(np.int64), coordinates.reshape(-1, 3), blocks, np.concatenate(periodic_pairs))


def read_geo(path: Path, curved: bool = False) -> Mesh:
    """Run a gmsh script, mesh its geometry unless it does so itself, and take what gmsh would save.

    With ``curved``, the mesh also gets the shape of the geometry's curves and surfaces.
    """
    with tempfile.TemporaryDirectory() as folder:
        script = _prepare_script(path, folder)
        saved = Path(folder, "mesh.msh")
        runner = Path(__file__).with_name("run_geo.py")
        samples = Path(folder, "samples.npz")
        command = [sys.executable, str(runner), str(script), str(saved)]
        if curved:
            command.append(str(samples))
        process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")

        if not saved.exists() or process.returncode:
            last_line = process.stderr.strip().rpartition("\n")[2]
            if last_line:
                cause = last_line.replace(str(script), str(path))
            elif process.returncode:
                cause = f"gmsh ended with the status {process.returncode}"
            else:
                cause = "remove its Exit command"
            raise InputError(f"gmsh cannot mesh {path}: {cause}")

        for note in re.findall(r"(?m)^note: (.*)", process.stdout):
            notify(f"{path}: {note}")
        mesh = read_msh(saved, str(path))
        if not curved:
            return mesh
        with np.load(samples) as arrays:
            return attach_geometry(mesh, *arrays.values())


def _prepare_script(path: Path, folder: str) -> Path:
    """Return the script itself, or a copy in ``folder`` if it must lose a final Exit or a byte-order mark.

    It must also end with a newline, without which gmsh silently drops its last statement.
    """
    content = path.read_bytes()
    cleaned = re.sub(rb"\bExit\s*;\s*\Z", b"", _convert_to_utf8(content))
    if not cleaned.endswith(b"\n"):
        cleaned += b"\n"
    if cleaned == content:
        return path

    # The copy must still find the files that the script names by relative paths.
    home = bytes(path.resolve().parent) + b"/"
    copy = Path(folder, "script.geo")
    copy.write_bytes(re.sub(rb'\b(Include|Merge) *"(?!/)', lambda match: match[0] + home, cleaned))
    return copy


def read_msh(path: Path, source: str = "") -> Mesh:
    """Read a mesh in gmsh's format 2 or 4. ``source`` names it in messages, in place of its path.

    gmsh runs a file that is not a mesh as a script, and reads option files lying beside it. So it only ever sees a
    copy, in an empty folder, made of the checked mesh sections.
    """
    source = source or str(path)
    sections = _read_sections(path, source)

    pairs = re.findall(rb"(?m)^ *(\d+) +(\d+) +-?\d", sections.pop(b"Periodicity", b""))  # Neper's own section
    if sections[b"MeshFormat"].lstrip().startswith(b"2"):
        # gmsh does not report the periodic pairs of format 2, in which they are always text.
        pairs += re.findall(rb"(?m)^ *(\d+) +(\d+)[ \r]*$", sections.pop(b"Periodic", b""))

    if b"PhysicalNames" in sections:  # gmsh drops names without quotes, which Neper writes
        unquoted = rb'(?m)^( *\d +\d+ +)([^"\s].*?)[ \r]*$'
        sections[b"PhysicalNames"] = re.sub(unquoted, rb'\1"\2"', sections[b"PhysicalNames"])

    content = b"".join(b"$%s\n%s$End%s\n" % (name, body, name) for name, body in sections.items())
    return _read_copy(content, "mesh.msh", source, pairs)


def read_med(path: Path) -> Mesh:
    """Read a mesh in the MED format."""
    content = path.read_bytes()
    if not content.startswith(b"\x89HDF"):
        raise InputError(f"{path} is not a MED file: it is not HDF5")
    return _read_copy(content, "mesh.med", str(path))


def _read_copy(content: bytes, file_name: str, source: str, extra_pairs: Sequence = ()) -> Mesh:
    """Let gmsh read the ``content`` from a file of this name in an empty folder."""
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file_name)
        copy.write_bytes(content)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises nothing narrower
            cause = str(error).replace(str(copy), source)
            raise InputError(f"{source} is damaged, and gmsh cannot read it: {cause}") from None
        return extract_current_mesh(gmsh, source, extra_pairs)


def _convert_to_utf8(content: bytes) -> bytes:
    """Convert UTF-16 to UTF-8, and remove any byte-order mark."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _read_sections(path: Path, source: str) -> dict[bytes, bytes]:
    """Return the body of each mesh section of a .msh file, by name, or raise unless they make a mesh."""
    sections = _split_sections(_convert_to_utf8(path.read_bytes()), source)

    header = sections[b"MeshFormat"].split()
    if len(header) < 3 or header[0][:1] not in (b"2", b"4"):
        raise InputError(f"{source} has an unknown mesh format: save it as version 4.1 or 2.2")
    file_type, data_size = header[1:3]  # the type is 0 for text, and 1 for binary
    if file_type == b"1" and data_size != b"8":
        raise InputError(f"{source} is a binary file from a 32-bit gmsh, which cannot be read: save it as ASCII")

    nodes = sections.get(b"Nodes", sections.get(b"ParametricNodes", b""))
    first_words = nodes[:40].split()
    if not first_words or first_words[0] == b"0":
        raise InputError(f"{source} has no nodes")
    if b"Elements" not in sections:
        raise InputError(f"{source} has no cells: it is truncated, or was saved before meshing")

    if file_type == b"0":
        sections = {name: body.replace(b"\r\n", b"\n") for name, body in sections.items()}
    return sections


def _split_sections(content: bytes, source: str) -> dict[bytes, bytes]:
    """Return the mesh sections, of which $MeshFormat must be the first. Raise if anything lies outside a section."""
    sections: dict[bytes, bytes] = {}
    position = 0
    while opening := _SECTION_START.match(content, position):
        name = opening[1]
        closing = b"$End" + name
        end = content.find(closing, opening.end())
        if end < 0:
            raise InputError(f"{source} is truncated: its ${name.decode()} section does not end")
        if name in sections and name != b"MeshFormat":
            raise InputError(f"{source} has two ${name.decode()} sections: save it again from gmsh")
        if name in _MESH_SECTIONS:
            sections[name] = content[opening.end() : end]
        position = end + len(closing)

    if next(iter(sections), None) != b"MeshFormat":
        raise InputError(f"{source} is not a gmsh mesh: it has no $MeshFormat header (a script must be named .geo)")
    if content[position:].strip(b" \t\r\n\x1a\0"):
        raise InputError(f"{source} is truncated or damaged after byte {position}")
    return sections
