"""What the ranks say to each other in a step."""

from mpi4py import MPI

from benchmarks.probe import counting_messages
from petsc_pdas import Simulation

from . import Results


def per_step(options: dict, skip: int) -> Results:
    """For the rank that has most of each. PETSc's CG adds three sums to each iteration, which are counted too."""
    with Simulation(**options) as simulation, counting_messages() as tally:
        for row in simulation:
            tally.update(collectives=3 * row["ksp_its_mean"] * row["linear_solves"], unknowns=row["unknowns"])
            if row["step"] == skip:
                tally.clear()
            per_step = {name: count / (options["max_steps"] - skip) for name, count in sorted(tally.items())}
    yield {name: MPI.COMM_WORLD.allreduce(count, MPI.MAX) for name, count in per_step.items()}
