"""OpenPhase as a peer on the polycrystals. The user brings its source folder, with its library built in ``lib/``."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from petsc_pdas.app.problem.resolution import grid_lag
from petsc_pdas.physics.pairs import junction_drag

from . import Results
from .polycrystal import best_of_a_few, fractions

_DRIVER = Path(__file__).with_name("openphase_driver.cpp")
# In units of h². OpenPhase itself suggests 0.25 and 0.16, but its isotropic stencil is right up to these.
_LONGEST_STEP = {2: 0.39, 3: 0.345}
_INPUT = """
@GridParameters
$Nx : {cells}
$Ny : {cells}
$Nz : {layers}
$dx : 1.0
$IWidth : {across}
@Settings
$Phase_0 : Grain
@PhaseField
$PhaseFieldGradientStencil : SIMPLE
@InterfaceProperties
$EnergyModel_0_0 : ISO
$Sigma_0_0 : 1.0
$MobilityModel_0_0 : ISO
$Mu_0_0 : 1.0
@BoundaryConditions
""" + "".join(f"$BC{end}{axis} : Periodic\n" for axis in "XYZ" for end in "0N")


def _run(words: list, folder: str | None = None) -> None:
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{words[0]} failed: {(done.stdout + done.stderr)[-1000:]}")


def _driver(source: Path, program: Path) -> Path:
    """Compile our driver against the user's library, unless that has been done since either changed."""
    library = next((path for kind in ("a", "so") if (path := source / f"lib/libOpenPhase.{kind}").exists()), None)
    if library is None:
        raise FileNotFoundError("the OpenPhase folder has no lib/libOpenPhase.a or .so: build it as its INSTALL says")
    if not program.exists() or program.stat().st_mtime < max(path.stat().st_mtime for path in (library, _DRIVER)):
        program.parent.mkdir(parents=True, exist_ok=True)
        flags = ["-O2", "-DNDEBUG", "-std=c++17", "-Wall", "-Wextra", "-Werror"]
        flags += [f"-isystem{source / part}" for part in ("include", "external", "external/WinBase64")]
        links = [library, f"-Wl,-rpath,{library.parent}", "-Wl,--gc-sections", "-lfftw3_omp", "-lfftw3", "-lgomp"]
        _run([os.environ.get("CXX", "g++"), *flags, _DRIVER, *links, "-o", program])
    return program


def polycrystal(source: str, program: str, **case: float) -> Results:
    driver = _driver(Path(source), Path(program))
    return best_of_a_few(lambda: _polycrystal(driver, **case))


def _polycrystal(driver: Path, dim: int, grains: int, until: float, cells: int, across: int, drag: bool) -> dict:
    """With our clock, and if ``drag`` with our junction drag too."""
    nodes = np.indices((cells,) * dim).reshape(dim, -1).T
    u = fractions(nodes / cells, grains, across / cells).tocoo()
    time = until * cells**2 / grid_lag(dim, across)
    steps = int(np.ceil(time / _LONGEST_STEP[dim]))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.opi").write_text(_INPUT.format(cells=cells, layers=cells * (dim == 3), across=across))
        np.column_stack([np.pad(nodes[u.row], ((0, 0), (0, 3 - dim))), u.col, u.data]).tofile(Path(folder, "state.bin"))
        _run([driver, str(grains), str(steps), repr(time / steps), repr(junction_drag(across) * drag)], folder)
        result = json.loads(Path(folder, "result.json").read_text())
    change = (np.array(result["after"]) - result["before"]) / cells**dim
    return {"seconds": result["seconds"], "steps": steps, "change": change.tolist()}
