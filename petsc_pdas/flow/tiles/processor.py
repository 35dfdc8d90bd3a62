"""What the tile kernels run on: an instruction set, and a number of threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from time import perf_counter, thread_time

from mpi4py import MPI

from ...errors import InputError
from ...kernels.tiles import baseline
from ...parallel.collectives import each, on_each, on_this_machine
from ...parallel.machine import cpu_quota, usable_cores

TITLES = {"baseline": "baseline", "avx2": "AVX2", "avx512": "AVX-512"}  # each has all that the one before has
_PROCESS = os.getpid()
_WATCHED_FOR = 0.05  # seconds
_CROWDED = 0.7  # the least share of that time for which a thread has its core, if nothing else wants it
_PAUSE = 40  # times as long, before all threads are tried again


def instruction_sets() -> list[str]:
    """Those that this processor has, and that the package was built for."""
    names = list(TITLES)[: 1 + baseline.runs_avx2() + baseline.runs_avx512()]
    return [name for name in names if find_spec(f"petsc_pdas.kernels.tiles.{name}")]


class Processor:
    def __init__(self, comm: MPI.Comm) -> None:
        """Collective. All ranks take one instruction set, since it decides the shape of a tile."""
        self.instructions = list(TITLES)[each(comm, on_each(comm, _widest)).min()]
        self.engine = import_module(f"petsc_pdas.kernels.tiles.{self.instructions}")
        self._most, self._yields = _threads(comm) if self.engine.HAS_THREADS else (1, False)
        self._share, self._until = self._most, 0.0  # fewer threads, and the time until which that holds
        self._waited = self._worked = 0.0

    @property
    def threads(self) -> int:
        if os.getpid() != _PROCESS:  # OpenMP's threads do not survive a fork, and a child would wait for them for ever
            return 1
        return self._share if perf_counter() < self._until else self._most

    @contextmanager
    def working(self, grid: baseline.Grid) -> Iterator[None]:
        """Give a grid's kernels threads for one piece of work.

        Threads wait for the slowest, so if other programs take the cores, many are far slower than one. Then this
        thread is often without a core too, and for a while half as many are used.
        """
        threads, began, on_a_core = self.threads, perf_counter(), thread_time()
        grid.use_threads(threads)
        try:
            yield
        finally:
            grid.use_threads(1)
        self._waited += perf_counter() - began
        self._worked += thread_time() - on_a_core
        if self._waited > _WATCHED_FOR:
            if self._yields and threads > 1 and self._worked < _CROWDED * self._waited:
                self._share, self._until = threads // 2, perf_counter() + _PAUSE * self._waited
            self._waited = self._worked = 0.0

    def __str__(self) -> str:
        return f"{TITLES[self.instructions]} vectors, {self._most} thread{'s' * (self._most > 1)}"


def _widest() -> int:
    have = instruction_sets()
    wanted = os.environ.get("PETSC_PDAS_VECTORS") or have[-1]
    if wanted not in have:
        raise InputError(f"PETSC_PDAS_VECTORS is '{wanted}', but this processor has only {', '.join(have)}")
    return have.index(wanted)


def _threads(comm: MPI.Comm) -> tuple[int, bool]:
    """Their number, and whether it is only our own choice. A lone process takes all its cores. Ranks take one each,
    or if asked for more, at most their share."""
    asked, cores = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip(), usable_cores()
    wanted = max(int(asked), 1) if asked.isdecimal() else None
    if MPI.COMM_WORLD.size == 1:
        return wanted or min(len(cores), cpu_quota() or len(cores)), wanted is None
    rivals = sum(bool(cores & theirs) for theirs in on_this_machine(comm, cores))
    return max(min(wanted or 1, len(cores) // rivals), 1), False
