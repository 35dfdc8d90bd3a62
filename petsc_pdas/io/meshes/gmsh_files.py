"""Meshes from gmsh: ``.msh`` files, ``.geo`` scripts and the current model."""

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
from ...mesh.clean import Block, clean_mesh
from ...mesh.mesh import Mesh

_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_READ = {b"MeshFormat", b"PhysicalNames", b"Entities", b"PartitionedEntities", b"Nodes", b"ParametricNodes",
         b"Elements", b"Periodic", b"Periodicity"}  # fmt: skip


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """A silent gmsh with an empty model. A session that the caller has open is left as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"gmsh does not load ({error}); -mesh_nodes grids work without it") from None
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    model, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("petsc_pdas")
    try:
        yield gmsh
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            gmsh.option.setNumber("General.Terminal", terminal)
        else:
            gmsh.finalize()


def current_mesh(gmsh: Any, source: str, more_twins: Sequence = ()) -> Mesh:
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    entities = model.getEntities()
    blocks, twins = [], [np.array(more_twins, dtype=np.int64).reshape(-1, 2)]
    for dim, entity in entities:
        groups = [
            (int(tag), model.getPhysicalName(dim, tag) or str(tag))
            for tag in model.getPhysicalGroupsForEntity(dim, entity)
        ]
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        for kind, cell_tags in zip(kinds, nodes):
            name, cell_dim, _, width, _, _ = model.mesh.getElementProperties(kind)
            rows = cell_tags.astype(np.int64).reshape(-1, width)
            block = Block(name.split()[0].lower(), cell_dim, rows, {name: slice(None) for _, name in groups})
            blocks.append((min(groups, default=(0, ""))[0], block))
        _, copies, originals, _ = model.mesh.getPeriodicNodes(dim, entity)
        twins.append(np.column_stack([copies, originals]).astype(np.int64))
    by_group = [block for _, block in sorted(blocks, key=lambda pair: pair[0])]
    return clean_mesh(source, tags.astype(np.int64), coordinates.reshape(-1, 3), by_group, np.concatenate(twins))


def read_geo(path: Path) -> Mesh:
    """Run a gmsh script, mesh its geometry unless it does so itself, and take what gmsh would save."""
    with tempfile.TemporaryDirectory() as folder:
        script, saved, content = path, Path(folder, "mesh.msh"), path.read_bytes()
        plain = re.sub(rb"\bExit\s*;\s*\Z", b"", _as_utf8(content))
        if plain != content:
            script = Path(folder, "script.geo")
            beside = bytes(path.resolve().parent) + b"/"
            script.write_bytes(re.sub(rb'\b(Include|Merge) *"(?!/)', lambda match: match[0] + beside, plain))
        program = [sys.executable, *map(str, (Path(__file__).with_name("run_geo.py"), script, saved))]
        done = subprocess.run(program, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        if not saved.exists() or done.returncode:
            ended = f"gmsh ended with the status {done.returncode}" if done.returncode else "remove its Exit command"
            cause = done.stderr.strip().rpartition("\n")[2].replace(str(script), str(path)) or ended
            raise InputError(f"gmsh cannot mesh {path}: {cause}")
        for note in re.findall(r"(?m)^note: (.*)", done.stdout):
            notify(f"{path}: {note}")
        return read_msh(saved, str(path))


def read_msh(path: Path, source: str = "") -> Mesh:
    """gmsh runs a file that is not a mesh as a script, and reads option files lying beside it.
    So it only ever sees a copy, in an empty folder, made of the checked mesh sections."""
    sections = _checked_sections(path, source or str(path))
    twins = re.findall(rb"(?m)^ *(\d+) +(\d+) +-?\d", sections.pop(b"Periodicity", b""))  # Neper's own section
    if sections[b"MeshFormat"].lstrip().startswith(b"2"):
        # gmsh does not report the periodic pairs of format 2, in which they are always text.
        twins += re.findall(rb"(?m)^ *(\d+) +(\d+)[ \r]*$", sections.pop(b"Periodic", b""))
    if b"PhysicalNames" in sections:  # gmsh drops names without quotes, which Neper writes
        unquoted = rb'(?m)^( *\d +\d+ +)([^"\s].*?)[ \r]*$'
        sections[b"PhysicalNames"] = re.sub(unquoted, rb'\1"\2"', sections[b"PhysicalNames"])
    content = b"".join(b"$%s\n%s$End%s\n" % (name, body, name) for name, body in sections.items())
    return _from_copy(content, "mesh.msh", source or str(path), twins)


def read_med(path: Path) -> Mesh:
    content = path.read_bytes()
    if not content.startswith(b"\x89HDF"):
        raise InputError(f"{path} is not a MED file: it is not HDF5")
    return _from_copy(content, "mesh.med", str(path))


def _from_copy(content: bytes, name: str, source: str, twins: Sequence = ()) -> Mesh:
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        copy.write_bytes(content)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises nothing narrower
            cause = str(error).replace(str(copy), source)
            raise InputError(f"{source} is damaged, and gmsh cannot read it: {cause}") from None
        return current_mesh(gmsh, source, twins)


def _as_utf8(content: bytes) -> bytes:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _checked_sections(file: Path, path: str) -> dict[bytes, bytes]:
    content = _as_utf8(file.read_bytes())
    sections: dict[bytes, bytes] = {}
    position = 0
    while opening := _SECTION.match(content, position):
        name = opening[1]
        end = content.find(b"$End" + name, opening.end())
        if end < 0:
            raise InputError(f"{path} is truncated: its ${name.decode()} section does not end")
        if name in sections and name != b"MeshFormat":
            raise InputError(f"{path} has two ${name.decode()} sections: save it again from gmsh")
        if name in _READ:
            sections[name] = content[opening.end() : end]
        position = end + len(b"$End" + name)
    if next(iter(sections), None) != b"MeshFormat":
        raise InputError(f"{path} is not a gmsh mesh: it has no $MeshFormat header (a script must be named .geo)")
    if content[position:].strip(b" \t\r\n\x1a\0"):
        raise InputError(f"{path} is truncated or damaged after byte {position}")

    header = sections[b"MeshFormat"].split()
    if len(header) < 3 or header[0][:1] not in (b"2", b"4"):
        raise InputError(f"{path} has an unknown mesh format: save it as version 4.1 or 2.2")
    if header[1] == b"1" and header[2] != b"8":
        raise InputError(f"{path} is a binary file from a 32-bit gmsh, which cannot be read: save it as ASCII")
    nodes = sections.get(b"Nodes", sections.get(b"ParametricNodes", b""))
    if nodes[:40].split()[:1] in ([], [b"0"]):
        raise InputError(f"{path} has no nodes")
    if b"Elements" not in sections:
        raise InputError(f"{path} has no cells: it is truncated, or was saved before meshing")
    if header[1] == b"0":
        sections = {name: body.replace(b"\r\n", b"\n") for name, body in sections.items()}
    return sections
