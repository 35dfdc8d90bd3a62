"""Stokes flow in a channel with Taylor-Hood elements, where P3 is the least-squares commutator.

python skfem_stokes.py -pc_type python -pc_python_type petsc_pdas.P3
"""

import numpy as np
import scipy.sparse as sp
import skfem
from host import solve_and_compare
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

mesh = skfem.MeshTri().refined(3)
velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
B = divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))
matrix = sp.bmat([[vector_laplace.assemble(velocity), -B.T], [-B, None]], format="csr")
push = skfem.LinearForm(lambda v, w: w.x[0] * w.x[1] * v[0]).assemble(velocity)
walls = velocity.get_dofs(lambda x: (x[1] == 0) | (x[1] == 1))
solve_and_compare(*skfem.enforce(matrix, np.r_[push, np.zeros(B.shape[0])], D=walls.all()))
