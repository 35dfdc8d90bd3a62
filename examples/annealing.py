"""Anneal a textured sheet for ten minutes: python examples/annealing.py [FOLDER]

Most grains scatter about one of two orientations. Their low-angle boundaries are weak and slow.
"""

import sys

import numpy as np
from scipy.spatial.transform import Rotation

import petsc_pdas

GRAINS = 500
rng = np.random.default_rng(0)
cube, brass = [0, 0, 0], [35, 45, 0]  # Bunge's angles
angles = np.array([cube, brass])[rng.integers(2, size=GRAINS)]
scatter = Rotation.from_rotvec(rng.normal(0, 6, (GRAINS, 3)), degrees=True)

with petsc_pdas.Simulation(
    problem="voronoi", phases=GRAINS, box=[400e-6, 400e-6], mesh_nodes=385, periodic=True, interface_cells=4,
    conserve_mass=False, orientations=scatter * Rotation.from_euler("ZXZ", angles, degrees=True),
    tensions="read_shockley", mobilities="humphreys", boundary_energy=0.5, boundary_mobility=1e-12,
    pdas_kkt_tol=1e-4, max_physical_time=600, output_interval=60,
    output=sys.argv[1] if len(sys.argv) > 1 else "annealing",
) as simulation:  # fmt: skip
    radii = simulation.run().grains["radius"]
print(f"{len(radii)} grains are left, with a mean radius of {1e6 * radii.mean():.1f} µm")
