"""Run programs as a user would, in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = dict(os.environ)


def command(*words, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def python(*words, ranks=1, check=True, timeout=200, **keywords):
    result = subprocess.run(
        command(*words, ranks=ranks), env=ENVIRONMENT, capture_output=True, text=True, timeout=timeout, **keywords
    )
    assert not check or result.returncode == 0, (
        f"{result.stdout[-4000:]}{result.stderr[-4000:]}\nexit {result.returncode}"
    )
    return result


def cli(line, *more, **keywords):
    return python("-m", "petsc_pdas", *line.split(), *more, **keywords)


def start(**options):
    """A simulation at its initial state."""
    from petsc_pdas import Simulation

    with Simulation(**options) as simulation:
        return simulation


def run(**options):
    from petsc_pdas import Simulation

    with Simulation(**options) as simulation:
        return simulation.run()
