"""What the ranks say to each other in a step."""

from collections import Counter
from collections.abc import Callable

from mpi4py import MPI

from petsc_pdas import Simulation
from petsc_pdas.probe import Probe

from . import Results

_TALLY: Counter = Counter()


def _counted(name: str) -> Callable:
    def call(comm: MPI.Comm, *arguments: object, **keywords: object) -> object:
        result = arguments[1] if name[0].isupper() else None
        _TALLY.update(
            collectives=1, collective_bytes=getattr(result[0] if type(result) is tuple else result, "nbytes", 0)
        )
        return getattr(MPI.Intracomm, name)(comm, *arguments, **keywords)

    return call


_COLLECTIVES = ("Allreduce", "Allgather", "Allgatherv", "Alltoall", "allreduce", "allgather", "bcast")
_Counting = type("_Counting", (MPI.Intracomm,), {name: _counted(name) for name in _COLLECTIVES})


def per_step(options: dict, skip: int) -> Results:
    """For the rank that has most of each. PETSc's CG adds three sums to each iteration, which are counted too."""
    Probe.overhear_ghosts(lambda ranks, size: _TALLY.update(exchanges=1, messages=ranks, ghost_bytes=size))
    with Simulation(**options, comm=_Counting(MPI.COMM_WORLD)) as simulation:
        for row in simulation:
            _TALLY.update(collectives=3 * row["ksp_its_mean"] * row["linear_solves"], unknowns=row["unknowns"])
            if row["step"] == skip:
                _TALLY.clear()
    steps = options["max_steps"] - skip
    yield {name: MPI.COMM_WORLD.allreduce(_TALLY[name], MPI.MAX) / steps for name in sorted(_TALLY)}
