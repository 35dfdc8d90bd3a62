"""Set a problem up from Python, step it, and look at its state."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import LOGGER
from ..kernels.rows import table_to_csr
from ..kernels.structures import Table
from ..mesh.mesh import Mesh
from ..options import OPTIONS, Given
from ..parallel.collectives import on_root
from ..parallel.limits import require_numbered
from ..parallel.messages import broadcast
from ..physics.units import Units, run_length_unit
from ..post import results
from ..post.boundaries import boundary_table
from ..post.rendering import render_scene
from .problem.forces import read_driving_force, warn_of_strong_force
from .problem.model import distribute_force
from .progress import ProgressDisplay
from .runner import Runner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class Simulation:
    """A simulation is one run of the N-phase Allen–Cahn flow with an obstacle potential.

        with Simulation(problem="voronoi", phases=50, mesh_nodes=129, max_steps=100, output="run") as simulation:
            for row in simulation:  # or simulation.run()
                print(row["physical_time"], row["energy"])

    The keywords are the command line's options without the dash, which ``petsc-pdas -help`` lists. None leaves an
    option at its default. Lists may be Python lists, and most data may be arrays in place of files. Nothing is written
    without ``output``.

    ``petsc_options``, a string or a dict, apply to this simulation's linear solver alone. Without them it reads PETSc's
    global, unprefixed options.

    Under MPI, every call and every property is collective on ``comm``, which is COMM_WORLD by default. Rank 0's input
    is used, and all ranks get the results.

    Bad input raises ``InputError``. A solve that does not converge raises ``SolveError``, and the simulation keeps its
    last good state.

    The properties describe the current state. There are also these attributes:

        names    the phases' names, in the order of the columns of ``u``
        epsilon  the interface parameter ε; interfaces are π·ε wide
        tries    a dict for each of the random starts that the option ``tries`` compared
    """

    def __init__(
        self,
        *,
        problem: Literal["grains", "junction", "sphere", "voronoi", "bubbles"] | None = None,
        dim: int | None = None,
        phases: int | None = None,
        epsilon: float | None = None,
        interface_cells: int | None = None,
        seed: int | None = None,
        initial: Given = None,
        initial_field: str | None = None,
        inherit: bool | None = None,
        threshold: Given = None,
        grain_angle: float | None = None,
        min_grain_points: int | None = None,
        min_confidence: float | None = None,
        scan_frame: Given = None,
        names: Given = None,
        lloyd: int | None = None,
        mesh: Given = None,
        domain: Literal["disc", "ball", "sphere"] | None = None,
        mesh_level: int | None = None,
        mesh_nodes: int | None = None,
        box: Given = None,
        length_unit: str | None = None,
        periodic: bool | str | None = None,
        adapt: bool | None = None,
        start_epsilon: float | None = None,
        conserve_mass: bool | None = None,
        conserve: Given = None,
        volumes: Given = None,
        interaction: Given = None,
        force: Given = None,
        tensions: Given = None,
        mobilities: Given = None,
        high_angle: float | None = None,
        anisotropy: Given = None,
        boundary_energy: float | None = None,
        boundary_mobility: float | None = None,
        orientations: Given = None,
        crystal: Literal["cubic", "hexagonal"] | None = None,
        wall_tensions: Given = None,
        fixed: Given = None,
        particle_radius: float | None = None,
        particle_fraction: float | None = None,
        temperature: Given = None,
        activation_energy: float | None = None,
        stored_energy: Given = None,
        nuclei: int | None = None,
        nucleation_rate: float | None = None,
        nucleation_sites: Literal["bulk", "boundaries", "junctions"] | None = None,
        nucleus_radius: float | None = None,
        nucleus_orientations: Given = None,
        nucleus_scatter: float | None = None,
        dt: float | None = None,
        dt_adapt: bool | None = None,
        dt_max: float | None = None,
        max_time: float | None = None,
        max_physical_time: float | None = None,
        max_steps: int | None = None,
        steady: bool | None = None,
        steady_tol: float | None = None,
        tries: int | None = None,
        pdas_method: Literal["fast", "paper"] | None = None,
        pdas_engine: Literal["auto", "vector", "band"] | None = None,
        pdas_kkt_tol: float | None = None,
        output: Given = None,
        overwrite: bool | None = None,
        restart: Given = None,
        output_every: int | None = None,
        output_interval: float | None = None,
        checkpoint_every: int | None = None,
        pictures: bool | None = None,
        metallography: bool | None = None,
        figure_format: Literal["png", "svg", "pdf"] | None = None,
        figure_dpi: int | None = None,
        animate: bool | None = None,
        stl: bool | None = None,
        export: Given = None,
        verify: bool | Literal["coarser", "finer"] | None = None,
        verify_accuracy: float | None = None,
        export_systems: Given = None,
        comm: MPI.Comm | None = None,
        petsc_options: str | Mapping[str, object] | None = None,
        **others: Given,
    ) -> None:
        # The keywords are spelled out so that editors can complete them. ``others`` catches the misspelt ones, for
        # which the runner suggests a correction.
        options = {name: value for name, value in locals().items() if name in OPTIONS} | others
        comm = comm or MPI.COMM_WORLD
        self._comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        self._runner = Runner(options, self._comm, petsc_options)

        self.names: list[str] = self._runner.names
        self.epsilon: float = cast(float, self._runner.settings.epsilon)
        self.tries: list[dict] = self._runner.tries
        self._has_logged = False

    def __repr__(self) -> str:
        """Describe the simulation in one line. This is not collective."""
        runner = self._runner
        outline = runner.flow.state.space.outline
        progress = runner.flow.progress
        if runner.settings.steady:
            position = f"iteration {progress.steps}"
            status = "local minimum" if self.converged else "not converged"
        else:
            time_unit = Units(vars(runner.settings)).time
            position = f"step {progress.steps}, physical time {progress.physical_time:.4g} {time_unit}".rstrip()
            status = "finished" if self.finished else "not finished"

        source = f"; from {runner.problem.input_summary}" if runner.problem.input_summary else ""
        return (
            f"<Simulation: {len(self.names)} phases on {outline.nodes:,} nodes in {outline.dim}D, epsilon "
            f"{self.epsilon:.4g}; {position}, {status}{source}>"
        )

    def _compute_from_mesh(self, function: Callable[[Mesh], T]) -> T:
        """Call ``function`` with the whole mesh on rank 0, which alone has it, and return the result on every rank."""
        mesh = cast(Mesh, self._runner.inspection.gather_mesh())
        return broadcast(self._comm, on_root(self._comm, lambda: function(mesh)))

    @property
    def points(self) -> np.ndarray:
        """Return the coordinates of the mesh's nodes, with a row for each node."""
        return self._compute_from_mesh(lambda mesh: mesh.points.copy())

    @property
    def cells(self) -> np.ndarray:
        """Return the corners of each segment, triangle or tetrahedron, as a row of indices into ``points``."""
        return self._compute_from_mesh(lambda mesh: mesh.cells.copy())

    @property
    def sparse_u(self) -> sp.csr_matrix:
        """Return the phase fractions as a SciPy CSR matrix of shape (n_nodes, n_phases), gathered on every rank."""
        require_numbered(self._runner.flow.state.space.outline.nodes, "gathering the state")
        table = self._runner.flow.state.gather()
        return self._compute_from_mesh(lambda mesh: table_to_csr(cast(Table, table), mesh.site))

    @property
    def u(self) -> np.ndarray:
        """Return the phase fractions as an array of shape (n_nodes, n_phases), gathered on every rank.

        Each access makes a new array. With many phases, ``sparse_u`` is far smaller.
        """
        return results.to_dense_array(self.sparse_u)

    @property
    def interfaces(self) -> dict[tuple[str, str], float]:
        """Return the length or area of the sharp interface between each pair of phases that touch.

        The keys are pairs of names, and either order finds a pair.
        """
        self._runner.inspection.check_periodic_images()
        measures = broadcast(self._comm, self._runner.inspection.measure())
        return results.tabulate_interfaces(measures, self.names)

    @property
    def grains(self) -> dict[str, np.ndarray]:
        """Return a dict of columns, with a row for each grain.

        A grain is a connected region in which one moving phase has the largest fraction. The columns are phase, name,
        volume, radius, the centroid's x, y and z as far as there are axes, neighbours, contact and on_wall. Grains with
        orientations also have phi1, Phi and phi2, and with the option ``metallography`` all have aspect_ratio.
        """
        runner = self._runner
        measures = broadcast(self._comm, runner.inspection.measure(with_shapes=runner.settings.metallography))
        measures = deepcopy(measures)  # The user may change the columns, and the measures are cached.
        dim = runner.flow.state.space.outline.dim
        return results.tabulate_grains(measures, self.names, dim, runner.problem.boundaries.orientations)

    @property
    def boundaries(self) -> dict[str, np.ndarray]:
        """Return a dict of columns, with a row for each pair of phases that touch.

        The columns are phase_a, phase_b, name_a, name_b, size, tension and mobility. Grains with orientations also
        have misorientation, and cubic ones sigma3.
        """
        runner = self._runner
        measures = runner.inspection.measure()
        kelvin = runner.flow.model.clock.temperature(runner.flow.progress.physical_time)

        def tabulate() -> dict[str, np.ndarray]:
            options = vars(runner.settings)
            return boundary_table(measures, self.names, runner.whole_boundaries, runner.problem.matrix, options, kelvin)

        return broadcast(self._comm, on_root(self._comm, tabulate))

    def export(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the grains, with their orientations and true size, for another program.

        The suffix of ``path`` names the format: .vti, .tesr, .inp, .tif, .npy, .vtu, .xdmf or .msh. An existing file is
        replaced only with ``overwrite``.
        """
        self._runner.exporter.export(Path(path), overwrite)

    @property
    def pressures(self) -> np.ndarray:
        """Return each phase's pressure, from the multipliers of the conserved volumes.

        Only differences have a meaning: the jump across an interface is its tension times its curvature. The value is
        NaN for an absent or fixed phase, and for all phases if no volume is conserved or no step has been taken.
        """
        return self._runner.compute_pressures()

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the current state, on every rank."""
        from ..post.figures.phases import plot_state

        runner = self._runner
        picture = render_scene(
            runner.inspection.make_view(), runner.inspection.count_grains(), dpi=runner.settings.figure_dpi
        )
        picture.curves = broadcast(self._comm, picture.curves)

        last_row = None
        if runner.flow.progress.steps:
            last_row = {name: column[-1] for name, column in self.history.items()}
        options = vars(runner.settings)
        length_unit = run_length_unit(options, runner.problem.mesh_unit)
        return plot_state(picture, self.names, runner.problem.boundaries, options, length_unit, last_row)

    @property
    def volumes(self) -> np.ndarray:
        """Return each phase's fraction of the domain."""
        return self._runner.flow.state.volumes.copy()

    @property
    def history(self) -> dict[str, np.ndarray]:
        """Return a dict from each column's name, such as "energy", to an array with a value for each step."""
        return self._runner.history

    @property
    def finished(self) -> bool:
        """Return whether the run has reached one of its limits, or its steady state."""
        return self._runner.schedule.finished

    @property
    def converged(self) -> bool:
        """Return whether a steady run has found its local minimum."""
        return self._runner.schedule.converged

    @property
    def errors(self) -> dict | None:
        """Return what the option ``verify`` has found once the run has ended, and otherwise None.

        Its ``["figures"]`` has a dict for each figure by name, such as "interface" or "mean_radius", with its "value"
        and its estimated "error". That is None if the runs were too far apart.
        """
        self._runner.verify_if_due()
        return deepcopy(self._runner.errors)

    def set_force(self, force: Given) -> None:
        """Change the driving force for the steps that follow.

        ``force`` has shape (n_phases,) or (n_nodes, n_phases), or is a function of the array of points that returns
        such values. Rank 0's is used.
        """
        flow = self._runner.flow
        problem = self._runner.problem
        adapter = self._runner.adapter

        def evaluate_force(mesh: Mesh) -> np.ndarray:
            values = read_driving_force(force, mesh, self.names)
            warn_of_strong_force(values, problem.conserved, self.names, problem.boundaries, problem.matrix)
            return values

        def set_on_current_mesh() -> None:
            mesh = cast(Mesh, self._runner.inspection.gather_mesh())
            whole_force = on_root(self._comm, lambda: evaluate_force(mesh))
            flow.set_force(*distribute_force(flow.state.space, whole_force))

        set_on_current_mesh()
        if adapter is not None and broadcast(self._comm, callable(force) or ".py" in str(force)):
            while adapter.resolve_fields():
                set_on_current_mesh()
        self._runner.note_new_force()

    def step(self, dt: float | None = None) -> dict[str, float]:
        """Take one step, and return its row of the history as a dict.

        If ``dt`` is given, the step τ is exactly that. A step is taken whole or not at all, even after Ctrl-C.
        """
        return self._runner.step(dt)

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Step until the run is finished, and yield each row of the history."""
        yield from self._runner
        self._log_unresolved_grains()

    def run(
        self,
        *,
        max_physical_time: float | None = None,
        max_steps: int | None = None,
        max_time: float | None = None,
        steady_tol: float | None = None,
        progress: bool = False,
    ) -> "Simulation":
        """Step to the end, complete the run folder if there is one, and return the simulation.

        A finished run goes on if it gets a new limit. That counts from the start of the run, and replaces all the old
        limits. ``steady_tol`` gives a steady run a new tolerance. ``progress`` shows a progress bar.
        """
        self._runner.set_limits(
            {
                "max_physical_time": max_physical_time,
                "max_steps": max_steps,
                "max_time": max_time,
                "steady_tol": steady_tol,
            }
        )
        if progress:
            with closing(ProgressDisplay(self._runner, force_bar=True)) as display:
                self._runner.run(display.update)
        else:
            self._runner.run()
        self._log_unresolved_grains()
        return self

    def _log_unresolved_grains(self) -> None:
        """Log once if the first grains were too small. A program that turns warnings into errors still goes on."""
        grains = self._runner.grains
        if grains.record.advice and self._comm.rank == 0 and self._runner.flow.progress.steps and not self._has_logged:
            self._has_logged = True
            LOGGER.warning("; ".join(grains.describe()))

    def close(self) -> None:
        """Complete the run folder with a last frame, checkpoint and pictures, and release it.

        Leaving a ``with`` block does the same. A closed simulation takes no more steps.
        """
        self._runner.close()

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        self._runner.close(error)
