"""What a run prints: a bar on a terminal, plain lines in a log, and a summary."""

import math
import os
import shutil
import sys
from time import perf_counter

import numpy as np
from tqdm import tqdm

from ..driver.runner import Runner

_SECONDS_BETWEEN_LINES = 2.0
_MOST_LISTED = 30


def _on_terminal() -> bool:
    """mpiexec gives its ranks a terminal even when its own output goes to a file, so ask where that goes."""
    if not sys.stdout.isatty() or not {"OMPI_COMM_WORLD_RANK", "PMI_RANK"} & set(os.environ):
        return sys.stdout.isatty()
    return os.path.realpath(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))


def _phases(names: list[str], volumes: np.ndarray) -> str:
    """The phases in their order, each with its share of the domain."""
    listed = ", ".join(f"{name} = {volume:.6g}" for name, volume in zip(names[:_MOST_LISTED], volumes))
    rest = volumes[_MOST_LISTED:]
    more = f", and {len(rest)} more from {rest.min():.3g} to {rest.max():.3g}" if len(rest) else ""
    return f"  volumes: {listed}{more}"


class Display:
    def __init__(self, runner: Runner, speaking: bool) -> None:
        self.runner, self.speaking, self.settings = runner, speaking, runner.settings
        self.began, self.last_line = perf_counter(), -math.inf
        self.bar, volumes = None, runner.flow.state.volumes
        if speaking:
            settings, space = self.settings, runner.flow.state.space
            print(
                f"{len(runner.names)} phases on {space.cuts[-1]:,} nodes in {settings.dim}D, epsilon "
                f"{settings.epsilon:.4g}, "
                f"method {settings.pdas_method}, {space.comm.size} rank(s)",
                flush=True,
            )
            print(_phases(runner.names, volumes), flush=True)
            if _on_terminal():
                layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
                self.bar = tqdm(
                    total=1.0,
                    file=sys.stdout,
                    bar_format=layout,
                    ncols=shutil.get_terminal_size().columns - 1,
                    nrows=20,
                )

    def update(self, row: dict[str, float]) -> None:
        steady = self.settings.steady
        clock, now, limit = self.runner.schedule.nearest_limit()
        if steady:
            where = f", stationarity {row['stationarity']:.2e}"
        elif clock == "step":
            where = f" of {limit}, physical time {row['physical_time']:.4g}"
        else:
            where = f", {clock} {now:.4g} of {limit:.4g}"
        text = f"step {row['step']}{where}, energy {row['energy']:.6g}"
        if self.bar is not None:
            done = self.runner.schedule.done()
            if steady:
                done = math.log(max(row["stationarity"], 1e-300)) / math.log(min(self.settings.steady_tol, 0.5))
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(min(max(done, 0.0), 1.0) - self.bar.n)
        elif self.speaking and (row["step"] % 10 == 0 or perf_counter() - self.last_line > _SECONDS_BETWEEN_LINES):
            self.last_line = perf_counter()
            print(
                f"{text}, PDAS {row['pdas_its']}, Krylov {row['ksp_its_max']}, interface "
                f"{row['interface_fraction']:.0%}",
                flush=True,
            )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def summary(self) -> None:
        if not self.speaking:
            return
        history, settings = self.runner.history, self.settings
        steps = len(history["step"])
        lines = ["Stored the initial state."]
        if steps:
            last = {name: values[-1] for name, values in history.items()}
            if settings.steady:
                lines = [
                    f"Found a local minimum of the energy in {steps} iterations (stationarity "
                    f"{last['stationarity']:.1e}).",
                    "  It need not be the global one, and the iterations have no time axis.",
                ]
            else:
                lines = [f"Finished {steps} steps: time {last['time']:.6g}, physical time {last['physical_time']:.6g}."]
            lines += [
                f"  energy {last['energy']:.8g}, interface size {last['interface_measure']:.6g}, "
                f"{last['phases_present']} phases present",
                f"  {history['linear_solves'].sum()} linear solves, at most {history['ksp_its_max'].max()} "
                "Krylov iterations each",
                f"  largest KKT residual {np.max(history['kkt_residual']):.1e}, largest volume error "
                f"{np.max(history['mass_error']):.1e}",
            ]
        print(
            "\n".join([*lines, f"  {perf_counter() - self.began:.1f} s; results are in {settings.output}"]),
            flush=True,
        )
