"""Segment a noisy picture into four classes whose sizes are known. Usage: python segmentation.py [OUTPUT.png]

The pixels are the nodes of a graph, and no mesh is needed. Each class is drawn to the pixels near its mean colour, and
the interface energy keeps the regions smooth. The means are updated as the regions move.
"""

import sys

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import petsc_pdas

SIDE, EPSILON, INERTIA, FIDELITY = 128, 1.5, 0.01, 1.0  # lengths are in pixels

y, x = np.mgrid[0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j]
truth = np.select(
    [np.hypot(x - 0.35, y - 0.6) < 0.22, np.abs(x - 0.7) + np.abs(y - 0.35) < 0.25, y > 0.8], [1, 2, 3]
).ravel()
colours = np.array([[0.8, 0.8, 0.7], [0.8, 0.2, 0.2], [0.2, 0.4, 0.8], [0.2, 0.7, 0.3]])
picture = colours[truth] + np.random.default_rng(0).normal(0, 0.35, (SIDE**2, 3))
sizes = np.bincount(truth)

line = sp.diags([-1.0, 1], [0, 1], (SIDE - 1, SIDE))
K = INERTIA * sp.eye(SIDE**2) + EPSILON**2 * sp.kronsum(line.T @ line, line.T @ line)
u = np.tile(sizes / SIDE**2, (SIDE**2, 1))
means = np.array([[1.0, 1, 1], [1, 0, 0], [0, 0, 1], [0, 1, 0]])  # a rough guess
with petsc_pdas.SimplexQP(K, np.ones(SIDE**2)) as qp:
    for _ in range(20):
        misfit = np.sum((picture[:, None] - means) ** 2, axis=2)
        u = qp.solve((INERTIA + 1) * u - FIDELITY * misfit, u, sizes).u
        means = u.T @ picture / sizes[:, None]

found = u.argmax(axis=1)
print(f"pixels right: {np.mean(found == truth):.3f}")
figure = Figure(figsize=(7, 3.9), layout="constrained")
for axes, image, title in zip(figure.subplots(1, 2), (picture, means[found]), ("noisy picture", "four classes")):
    axes.imshow(image.clip(0, 1).reshape(SIDE, SIDE, 3), origin="lower")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "segmentation.png", dpi=80)
