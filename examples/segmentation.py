"""Segment a noisy picture into four phases, with a driving force that changes between steps.

Each phase is pushed towards the pixels near its mean colour, and the interface energy keeps the regions
smooth. The means are updated as the regions move. Usage: python segmentation.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import petsc_pdas

SIDE, FIDELITY = 128, 1.0

y, x = np.mgrid[0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j]
truth = np.select(
    [np.hypot(x - 0.35, y - 0.6) < 0.22, np.abs(x - 0.7) + np.abs(y - 0.35) < 0.25, y > 0.8], [1, 2, 3]
).ravel()
colours = np.array([[0.8, 0.8, 0.7], [0.8, 0.2, 0.2], [0.2, 0.4, 0.8], [0.2, 0.7, 0.3]])
picture = colours[truth] + np.random.default_rng(0).normal(0, 0.35, (SIDE**2, 3))  # the grid's nodes are its pixels

means = np.array([[1.0, 1, 1], [1, 0, 0], [0, 0, 1], [0, 1, 0]])  # a rough guess
with petsc_pdas.Simulation(mesh_nodes=SIDE, phases=4, epsilon=1.5 / SIDE, conserve_mass=False) as simulation:
    for _ in range(20):
        simulation.set_force(-FIDELITY * np.sum((picture[:, None] - means) ** 2, axis=2))
        simulation.step(dt=1.0)
        u = simulation.u
        means = u.T @ picture / u.sum(axis=0)[:, None]

found = u.argmax(axis=1)
if MPI.COMM_WORLD.rank == 0:
    by_colour = np.sum((picture[:, None] - colours) ** 2, axis=2).argmin(axis=1)
    print(f"pixels right: {np.mean(found == truth):.3f} (by colour alone: {np.mean(by_colour == truth):.3f})")
    figure = Figure(figsize=(7, 3.9), layout="constrained")
    for axes, image, title in zip(figure.subplots(1, 2), (picture, means[found]), ("noisy picture", "four phases")):
        axes.imshow(image.clip(0, 1).reshape(SIDE, SIDE, 3), origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "segmentation.png", dpi=80)
