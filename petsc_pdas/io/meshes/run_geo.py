"""A program that runs a gmsh script and saves its mesh, as gmsh would.

    python run_geo.py SCRIPT MESH [SAMPLES]

It is a process of its own, since a script can end the one that runs it. What it prints is for the user.
"""

import sys
from pathlib import Path

_MAX_LISTED = 10  # entities in a note
_SAVE_OPTIONS = {"MshFileVersion": 4.1, "Binary": 1, "Format": 1, "PartitionSplitMeshFiles": 0}


def main(script: str, target: str, samples: str | None = None) -> None:
    """Run the script, mesh its geometry unless it has done so itself, and save the mesh as ``target``.

    The file ``samples`` gets points of the geometry's curves and surfaces.
    """
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(script)

    model = gmsh.model
    model_dim = model.getDimension()
    if model_dim > 0 and not len(model.mesh.getElementTypes(model_dim)):
        model.mesh.generate(model_dim)

    dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    ungrouped = [tag for _, tag in model.getEntities(dim) if not len(model.getPhysicalGroupsForEntity(dim, tag))]
    if not model.getPhysicalGroups(dim):  # groups of the boundary alone must not leave the domain out
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    elif ungrouped and not gmsh.option.getNumber("Mesh.SaveAll"):
        kind = ("curve", "surface", "volume")[dim - 1]
        tags = ", ".join(map(str, ungrouped[:_MAX_LISTED]))
        print(f"note: {kind} {tags} is in no physical group, and so is left out")

    for name, value in _SAVE_OPTIONS.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(target)

    if samples is not None:
        sys.path[0] = str(Path(__file__).parents[3])  # The package need not be installed.
        import numpy as np

        from petsc_pdas.io.meshes.geometry import sample_geometry

        *sampled, n_flat = sample_geometry(gmsh)
        np.savez(samples, *(np.asarray(points) * gmsh.option.getNumber("Mesh.ScalingFactor") for points in sampled))
        if n_flat:
            print(f"note: {n_flat:,} edges and triangles stay flat as they are refined, since gmsh cannot place them")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:  # gmsh raises nothing narrower
        sys.exit(str(error))
