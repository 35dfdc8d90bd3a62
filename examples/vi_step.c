/* One time step of three phases on a line, as a variational inequality. Nothing here knows of Python.

   ./vi_step -python -snes_type python -snes_python_type petsc_pdas.PDAS -snes_monitor

   Each node has its three fractions, and then the multiplier of their sum. Two rows at the end keep the volumes.
*/
#include <petscsnes.h>

static PetscErrorCode Residual(SNES snes, Vec x, Vec f, void *matrix)
{
  (void)snes;
  return MatMult((Mat)matrix, x, f);
}

static PetscErrorCode Jacobian(SNES snes, Vec x, Mat A, Mat P, void *context)
{
  (void)snes, (void)x, (void)A, (void)P, (void)context;
  return 0; /* it is constant */
}

int main(int argc, char **argv)
{
  const PetscInt  nodes = 60, size = 4 * nodes + 2;
  const PetscReal stiffness = 4; /* (epsilon / h)^2; the step is tau = epsilon^2 */
  PetscInt        first;
  Mat             A;
  Vec             x, b, f, lower, upper;
  SNES            snes;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, size, size, 6, NULL, 6, NULL, &A));
  PetscCall(MatSetOption(A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecDuplicate(x, &f));
  PetscCall(VecDuplicate(x, &lower));
  PetscCall(VecDuplicate(x, &upper));
  PetscCall(VecSet(lower, PETSC_NINFINITY));
  PetscCall(VecSet(upper, PETSC_INFINITY));
  PetscCall(MatGetOwnershipRange(A, &first, NULL));
  for (PetscInt row = 0; first == 0 && row < 4 * nodes; row++) { /* rank 0 assembles it all */
    PetscInt  node = row / 4, phase = row % 4, constraints[2] = {4 * node + 3, 4 * nodes + phase};
    PetscReal old = phase == (node > 12) + (node > 35);
    if (phase == 3) continue;
    PetscCall(MatSetValue(A, row, row, 1, ADD_VALUES));
    for (PetscInt other = row - 4; other <= row + 4; other += 8) {
      if (other < 0 || other >= 4 * nodes) continue;
      PetscCall(MatSetValue(A, row, row, stiffness, ADD_VALUES));
      PetscCall(MatSetValue(A, row, other, -stiffness, ADD_VALUES));
    }
    for (PetscInt k = 0; k < 1 + (phase < 2); k++) {
      PetscCall(MatSetValue(A, row, constraints[k], 1, ADD_VALUES));
      PetscCall(MatSetValue(A, constraints[k], row, 1, ADD_VALUES));
      PetscCall(VecSetValue(b, constraints[k], old, ADD_VALUES));
    }
    PetscCall(VecSetValue(b, row, 2 * old, ADD_VALUES));
    PetscCall(VecSetValue(x, row, old, INSERT_VALUES));
    PetscCall(VecSetValue(lower, row, 0, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  Vec filled[3] = {x, b, lower};
  for (PetscInt k = 0; k < 3; k++) {
    PetscCall(VecAssemblyBegin(filled[k]));
    PetscCall(VecAssemblyEnd(filled[k]));
  }

  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetType(snes, SNESVINEWTONRSLS));
  PetscCall(SNESSetFunction(snes, f, Residual, A));
  PetscCall(SNESSetJacobian(snes, A, A, Jacobian, NULL));
  PetscCall(SNESVISetVariableBounds(snes, lower, upper));
  PetscCall(SNESSetFromOptions(snes));
  PetscCall(SNESSolve(snes, b, x));

  PetscCall(SNESDestroy(&snes));
  PetscCall(VecDestroy(&upper));
  PetscCall(VecDestroy(&lower));
  PetscCall(VecDestroy(&f));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
