"""A program that runs a gmsh script and saves its mesh, as gmsh would: python run_geo.py SCRIPT MESH

It is a process of its own, since a script can end the one that runs it. What it prints is for the user.
"""

import sys


def main(script: str, target: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(script)
    model, dim = gmsh.model, gmsh.model.getDimension()
    if dim > 0 and not len(model.mesh.getElementTypes(dim)):
        model.mesh.generate(dim)
    dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    unnamed = [tag for _, tag in model.getEntities(dim) if not len(model.getPhysicalGroupsForEntity(dim, tag))]
    if not model.getPhysicalGroups(dim):  # groups of the boundary alone must not leave the domain out
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    elif unnamed and not gmsh.option.getNumber("Mesh.SaveAll"):
        kind = ("curve", "surface", "volume")[dim - 1]
        print(f"note: {kind} {', '.join(map(str, unnamed[:10]))} is in no physical group, and so is left out")
    for name, value in {"MshFileVersion": 4.1, "Binary": 1, "Format": 1, "PartitionSplitMeshFiles": 0}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(target)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:  # gmsh raises nothing narrower
        sys.exit(str(error))
