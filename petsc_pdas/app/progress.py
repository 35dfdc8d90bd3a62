"""How far a run is: a bar on a terminal or on request, and otherwise plain lines."""

import math
import os
import shutil
import sys
from time import perf_counter

from tqdm import tqdm

from ..physics.units import Units
from .runner import Runner

_SECONDS_BETWEEN_LINES = 2.0


def _on_terminal() -> bool:
    """mpiexec gives its ranks a terminal even when its own output goes to a file, so ask where that goes."""
    if not sys.stdout.isatty() or not {"OMPI_COMM_WORLD_RANK", "PMI_RANK"} & set(os.environ):
        return sys.stdout.isatty()
    return os.path.realpath(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))


class Display:
    """Only rank 0 shows anything."""

    def __init__(self, runner: Runner, always_a_bar: bool = False, with_counts: bool = False) -> None:
        """``with_counts`` asks for a line for every step, with the solver's counts."""
        self.with_counts = with_counts
        self.runner, self.speaking, self.settings = runner, runner.comm.rank == 0, runner.settings
        self.last_line, self.bar, self.units = -math.inf, None, Units(vars(runner.settings))
        layout = {"total": 1.0, "bar_format": "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"}
        if self.speaking and always_a_bar:
            self.bar = tqdm(**layout)
        elif self.speaking and _on_terminal() and not with_counts:
            self.bar = tqdm(**layout, file=sys.stdout, ncols=shutil.get_terminal_size().columns - 1, nrows=20)

    def update(self, row: dict[str, float]) -> None:
        steady = self.settings.steady
        clock, now, limit = self.runner.schedule.nearest_limit()
        if steady:
            where = f", stationarity {row['stationarity']:.2e}"
        elif clock == "step":
            where = f" of {limit}, physical time {row['physical_time']:.4g} {self.units.time}".rstrip()
        else:
            where = f", {clock} {now:.4g} of {limit:.4g} {self.units.time * (clock != 'time')}".rstrip()
        text = f"step {row['step']}{where}, energy {row['energy']:.6g} {self.units.energy}".rstrip()
        if self.bar is not None:
            done = self.runner.schedule.done()
            if steady:
                done = math.log(max(row["stationarity"], 1e-300)) / math.log(min(self.settings.steady_tol, 0.5))
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(min(max(done, 0.0), 1.0) - self.bar.n)
        elif self.speaking and self.with_counts:
            counts = f"PDAS {row['pdas_its']}, Krylov {row['ksp_its_max']}, interface {row['interface_fraction']:.0%}"
            print(f"{text}, {counts}", flush=True)
        elif self.speaking and perf_counter() - self.last_line > _SECONDS_BETWEEN_LINES:
            self.last_line = perf_counter()
            print(text, flush=True)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
