"""The stiffest cantilever of a hard material, a soft one and void. Usage: python topology.py [OUTPUT.png] [CELLS]

It minimises the compliance plus a cost for the interfaces, with a given amount of each material. scikit-fem solves the
elasticity, and each step down the gradient is one programme for SimplexQP.
"""

import sys

import numpy as np
import scipy.sparse as sp
import skfem
from matplotlib.figure import Figure
from skfem.helpers import ddot, sym_grad
from skfem.models import laplace, unit_load
from skfem.models.elasticity import lame_parameters, linear_stress

import petsc_pdas

CELLS = int(sys.argv[2]) if len(sys.argv) > 2 else 48  # across the beam
MODULI, SHARES = np.array([1.0, 0.4, 0.0]), np.array([0.25, 0.2, 0.55])
EPSILON, PERIMETER_COST, VOID, STEPS = 1.3 / CELLS, 2.0, 1e-3, 200

mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, 2 * CELLS + 1), np.linspace(0, 1, CELLS + 1))
scalar = skfem.Basis(mesh, skfem.ElementTriP1())
vector = scalar.with_element(skfem.ElementVector(skfem.ElementTriP1()))
m, L, stress = unit_load.assemble(scalar), laplace.assemble(scalar), linear_stress(*lame_parameters(1.0, 0.3))
clamped, load = vector.get_dofs(lambda x: x[0] == 0), vector.zeros()
tip = vector.nodal_dofs[1, (mesh.p[0] == 2) & (np.abs(mesh.p[1] - 0.5) < 0.07)]
load[tip] = -1 / len(tip)

elasticity = skfem.BilinearForm(lambda a, b, w: w.modulus * ddot(stress(sym_grad(a)), sym_grad(b)))
strain_energy = skfem.LinearForm(lambda v, w: v * ddot(stress(sym_grad(w.shift)), sym_grad(w.shift)))


def response(u: np.ndarray) -> tuple[float, np.ndarray]:
    """The compliance, and its gradient. The modulus is quadratic in the fractions, so that mixing does not pay."""
    matrix = elasticity.assemble(vector, modulus=scalar.interpolate(VOID + u**2 @ MODULI))
    shift = skfem.solve(*skfem.condense(matrix, load, D=clamped))
    return load @ shift, -2 * MODULI * u * strain_energy.assemble(scalar, shift=vector.interpolate(shift))[:, None]


u, inertia, last = np.tile(SHARES, (len(m), 1)), 100.0, np.inf
with petsc_pdas.SimplexQP(sp.diags(inertia * m) + EPSILON**2 * L, m) as qp:
    for _ in range(STEPS):
        compliance, gradient = response(u)
        perimeter = EPSILON / 2 * np.sum(u * (L @ u)) + m @ np.sum(u * (1 - u), axis=1) / (2 * EPSILON)
        cost = compliance + PERIMETER_COST * perimeter
        inertia, last = inertia * (0.9 if cost < last else 2), cost  # longer steps, for as long as the cost falls
        qp.update(sp.diags(inertia * m) + EPSILON**2 * L)
        b = (inertia + 1) * m[:, None] * u - EPSILON / PERIMETER_COST * gradient
        u = qp.solve(b, u, SHARES * m.sum()).u

print(f"compliance {compliance:.2f}")
figure = Figure(figsize=(7, 3.9), layout="constrained")
axes = figure.subplots()
for phase, (name, colour) in enumerate({"hard": "#1f3b5c", "soft": "#e8a33d"}.items()):
    lead = u[:, phase] - np.delete(u, phase, axis=1).max(axis=1)
    axes.tricontourf(*mesh.p, mesh.t.T, lead, [0, 2], colors=colour)
    axes.fill([], [], color=colour, label=name)
axes.annotate("", (2, 0.25), (2, 0.5), arrowprops={"arrowstyle": "-|>", "color": "red", "lw": 2})
axes.set(aspect="equal", xticks=[], yticks=[], xlim=(0, 2.05), title="clamped on the left, and loaded at the arrow")
axes.legend(frameon=False, loc="upper right")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "topology.png", dpi=80)
