"""The time step and its solvers. Nothing here knows a file format or the command line."""
