"""Two square drops relax to a double bubble, on a FEniCSx mesh that is fine only around their interfaces.

Usage: [mpiexec -n 2] python fenicsx_adaptive.py [OUTPUT.png]
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import cKDTree

import petsc_pdas

COARSE, LEVELS, EPSILON, INERTIA, SIDE = 20, 3, 0.016, 0.01, 0.3
comm = MPI.COMM_WORLD
function_space = getattr(fem, "functionspace", fem.FunctionSpace)  # its name depends on the version


def everywhere(rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))


def refined_around(interface: np.ndarray) -> mesh.Mesh:
    grid, tree = mesh.create_unit_square(comm, COARSE, COARSE), cKDTree(interface)
    for level in range(LEVELS):
        reach = EPSILON + 1.5 / COARSE / 2**level
        edges = mesh.locate_entities(grid, 1, lambda x, reach=reach: tree.query(x[:2].T)[0] < reach)
        grid = mesh.refine(grid, edges)
        grid = grid[0] if isinstance(grid, tuple) else grid
    return grid


def squares(x: np.ndarray) -> np.ndarray:
    inside = np.column_stack([SIDE / 2 - np.abs(x - [0.5 + k * SIDE / 2, 0.5]).max(axis=1) for k in (-1, 1)])
    drops = np.clip(0.5 + inside / (np.pi * EPSILON), 0, 1)
    return np.column_stack([drops, np.maximum(1 - drops.sum(axis=1), 0)])


state, points = squares, np.mgrid[0:1:200j, 0:1:200j].reshape(2, -1).T
for _ in range(20):
    space = function_space(refined_around(points[state(points).max(axis=1) < 0.999]), ("Lagrange", 1))
    a, v, own = ufl.TrialFunction(space), ufl.TestFunction(space), space.dofmap.index_map.size_local
    lumped = a * v * ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    stiffness = ufl.dot(ufl.grad(a), ufl.grad(v)) * ufl.dx
    M, K = (fem.petsc.assemble_matrix(fem.form(form)) for form in (lumped, INERTIA * lumped + EPSILON**2 * stiffness))
    M.assemble(), K.assemble()
    m, x = M.getDiagonal().array.copy(), space.tabulate_dof_coordinates()[:own, :2].clip(0, 1)

    u = state(x)
    with petsc_pdas.SimplexQP(K, m) as qp:
        for _ in range(10):
            result = qp.solve((INERTIA + 1) * m[:, None] * u, u, volumes=[SIDE**2, SIDE**2, None])
            u = result.u
    M.destroy(), K.destroy()
    points = everywhere(x)
    state = LinearNDInterpolator(points, everywhere(u))

# A multiplier is πε/4 times its drop's pressure, which is the curvature of its outer arc.
radii = np.pi * EPSILON / 4 / result.multipliers[:2]
if comm.rank == 0:
    print(f"{len(points)} nodes; the arcs have the radii {radii[0]:.5f} and {radii[1]:.5f}")
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.subplots()
    for phase, colour in enumerate(("#8fb8de", "#f2c078")):
        axes.tricontourf(*points.T, state(points)[:, phase], [0.5, 2], colors=colour)
    axes.triplot(*points.T, color="k", linewidth=0.15)
    axes.set(aspect="equal", xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1))
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "adaptive.png", dpi=130)
