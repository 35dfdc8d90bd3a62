"""What a caller may tell the preconditioners about a matrix."""

from petsc4py import PETSc

from ..errors import InputError

NODAL_ROWS, MASS_ROWS, INTERFACE_MATRIX = "pdas_nodal_rows", "pdas_mass_rows", "pdas_interface_matrix"


def attach(
    mat: PETSc.Mat,
    nodal_rows: PETSc.IS,
    mass_rows: PETSc.IS | None = None,
    *,
    interface_matrix: PETSc.Mat | None = None,
    phases: int | None = None,
) -> None:
    """Name the constraint rows of ``mat``, so that the preconditioners need not find them.

    Each rank lists rows that it owns. P1 also needs the number of phases and ``interface_matrix``: the
    scalar K = ε²/τ·M + ε²·L on the nodes that have a nodal row, in ascending order of those rows.
    """
    if (interface_matrix is None) != (phases is None):
        raise InputError("petsc_pdas.attach needs interface_matrix and phases together")
    if interface_matrix is not None and interface_matrix.getSize()[0] != nodal_rows.getSize():
        raise InputError("petsc_pdas.attach: interface_matrix must have one row for each nodal row")
    mat.compose(NODAL_ROWS, nodal_rows)
    mat.compose(MASS_ROWS, mass_rows)
    scaled = None
    if interface_matrix is not None and phases is not None:
        scaled = interface_matrix.copy()
        scaled.scale(1 / phases)
    mat.compose(INTERFACE_MATRIX, scaled)
    if scaled is not None:
        scaled.destroy()  # mat keeps it alive
