"""This package holds all communication between ranks, and the limits of the machine.

No other package calls MPI, and one rank is no special case.

    what you need                                               module
    a sum or a maximum over the ranks; work that may raise      collectives
    ghosts, which are copies of a neighbouring rank's values    halo
    to send objects of any size                                 messages
    a reduction over items that several ranks have              matching
    work that runs with or without MPI, such as drawing         team
    the distributed mass and stiffness                          graph
    PETSc's objects, destroyed in one order on all ranks        petsc_tools
    what a Python PC or SNES needs beyond petsc4py              plug_ins
    the fields of a SNES for which PETSc has no call            snes_fields
    to handle an error that may be one rank's alone             failure
    memory, cores, and the sizes that they allow                machine, limits
    the number of threads for the kernels                       threads

``team``, ``machine`` and ``limits`` do not start MPI.
"""
