"""Small mesh files for the tests."""

import gmsh

from petsc_pdas.io.meshes.read import read_mesh

SQUARE = {10: (0, 0), 7: (1, 0), 300: (1, 1), 2: (0, 1), 55: (5, 5)}


def msh(nodes=SQUARE, cells=((2, 1, 10, 7, 300), (2, 2, 10, 2, 300)), before=""):
    """Format 2.2. A cell is its type, its physical group and its nodes."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{tag} {x!r} {y!r} 0" for tag, (x, y) in nodes.items()]
    lines += ["$EndNodes", "$Elements", len(cells)]
    lines += [
        f"{k + 1} {kind} 2 {group} {group} {' '.join(map(str, rest))}" for k, (kind, group, *rest) in enumerate(cells)
    ]
    return before + "\n".join(map(str, [*lines, "$EndElements", ""]))


def read(tmp_path, content, name="a.msh"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_mesh(tmp_path / name)


def made_by_gmsh(tmp_path, script, dim=2, name="s.msh", **options):
    (tmp_path / "s.geo").write_text(f'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4; {script}\n')
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(tmp_path / "s.geo"))
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    return tmp_path / name
