"""Run one case, described by a JSON file, and keep its latest result in another."""

import json
import os
import platform
import sys
import warnings
from importlib import import_module
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import petsc_pdas


def versions() -> dict[str, str]:
    """By public names alone, since the package may be an earlier release."""
    found = {"petsc_pdas": petsc_pdas.__version__, "python": platform.python_version()}
    found |= {name: import_module(name).__version__ for name in ("numpy", "scipy", "mpi4py")}
    return found | {"petsc": ".".join(map(str, PETSc.Sys.getVersion()))}


def main() -> None:
    job, target = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    warnings.simplefilter("ignore", UserWarning)
    module, function = job["experiment"].split(".")
    for result in getattr(import_module(f"benchmarks.experiments.{module}"), function)(**job["arguments"]):
        if MPI.COMM_WORLD.rank == 0:
            partial = target.with_suffix(".partial")
            partial.write_text(json.dumps(result | {"versions": versions()}))
            os.replace(partial, target)


if __name__ == "__main__":
    main()
