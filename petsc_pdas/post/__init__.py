"""Sharp interfaces, and what is measured and drawn from them. This needs neither PETSc nor MPI."""
