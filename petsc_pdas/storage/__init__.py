"""The stored format, and reading it back. This needs neither PETSc nor MPI."""
