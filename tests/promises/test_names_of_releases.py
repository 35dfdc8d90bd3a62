"""The public names, options and columns of each release. A release adds an entry, and none is ever changed."""

import csv
import inspect
import json

import h5py
import numpy as np
import pytest
from launch import run

import petsc_pdas
from petsc_pdas.app.cli.arguments import read_command_line

RELEASES = {
    "1.0.0": {
        "names": "P1 P2 P3 NullSpace attach Simulation load InputError SolveError __version__",
        "options": """problem dim phases epsilon seed initial names lloyd mesh mesh_level mesh_nodes box periodic
            conserve_mass conserve volumes tensions interaction force dt dt_adapt dt_max max_time max_physical_time
            max_steps steady steady_tol pdas_method pdas_kkt_tol output overwrite restart output_every output_interval
            checkpoint_every pictures animate export_systems""",
        "command line": "plot pdas_amg_cycles pdas_k_pc_type pdas_lsc_pc_type pdas_z_ksp_rtol",
        "Simulation()": "comm petsc_options",
        "Simulation.step()": "dt",
        "attach()": "mat nodal_rows mass_rows interface_matrix phases",
        "Simulation": "run step set_force close finished converged u sparse_u points cells names volumes history",
        "load": "points cells names history u sparse_u frame_steps frame options status",
        "history.csv": """step time physical_time dt energy pdas_its ksp_its_max ksp_its_mean interface_fraction
            mass_error kkt_residual stationarity interface_measure phases_present unknowns linear_solves rejections
            safeguarded imbalance seconds""",
        "phases.csv": "step time physical_time phase name volume grains interface",
        "run.json": "status format_version versions names options",
        "mesh.h5": "points cells periodic_pairs",
        "frames/000000.h5": "state fields/phase fields/mixing fields/u/0",
        "files": "fields.xdmf phases.png iterations.png statistics.png checkpoint.h5",
    },
    "1.1.0": {
        "options": """interface_cells initial_field threshold domain mobilities boundary_energy boundary_mobility
            orientations crystal wall_tensions fixed particle_radius particle_fraction tries stl""",
        "Simulation.run()": "max_physical_time max_steps max_time steady_tol progress",
        "Simulation": "epsilon interfaces pressures grains tries plot",
        "load": "volumes epsilon interfaces pressures grains tries plot",
        "grains.csv": "step time physical_time phase name volume radius x y neighbours",
        "tries.csv": "try measure cost iterations converged best",
        "mesh.h5": "box/shape box/low box/sides box/wraps",
        "frames/000000.h5": "survey/volumes survey/pairs survey/measures state/label",
        "interfaces.h5": "points cells phase_a phase_b",
        "files": "interfaces.xdmf history.bin",
    },
    "1.2.0": {
        "names": "SimplexQP PDAS",
        "options": """inherit length_unit temperature activation_energy stored_energy nuclei nucleation_rate
            nucleation_sites nucleus_radius export""",
        "command line": "pdas_monitor",
        "SimplexQP()": "K m fixed prefix comm",
        "SimplexQP.solve()": "b u0 volumes",
        "SimplexQP.update()": "K m",
        "SimplexQP.view()": "viewer",
        "SimplexQP": "destroy tolerance",
        "its result": "u multipliers kkt_residual active_sets linear_solves krylov_iterations",
        "Simulation": "boundaries",
        "Simulation.export()": "path overwrite",
        "load": "boundaries export",
        "history.csv": """step time physical_time dt energy pdas_its ksp_its_max ksp_its_mean interface_fraction
            mass_error kkt_residual stationarity interface_measure phases_present unknowns linear_solves rejections
            safeguarded imbalance seconds temperature recrystallised_fraction""",
        "phases.csv": "step time physical_time phase name volume grains interface grain_boundary contact",
        "grains.csv": "step time physical_time phase name volume radius x y neighbours contact on_wall",
        "boundaries.csv": "phase_a phase_b name_a name_b size tension mobility",
    },
    "1.3.0": {
        "options": """pdas_engine adapt start_epsilon verify verify_accuracy grain_angle min_grain_points min_confidence
            scan_frame high_angle anisotropy nucleus_orientations nucleus_scatter metallography figure_format
            figure_dpi""",
        "command line": "plot frame",
        "Simulation": "errors",
        "load": "errors frame_mesh at physical_time metallography",
    },
}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    case = {"problem": "voronoi", "phases": 3, "volumes": "equal", "mesh_nodes": 13, "steady": True, "tries": 2}
    return run(**case, output=folder), folder


@pytest.mark.parametrize("release, where", [(release, where) for release in RELEASES for where in RELEASES[release]])
def test_what_a_release_offered_is_still_there(release, where, sample):
    (simulation, folder), wanted = sample, RELEASES[release][where].split()
    if where.endswith(".csv"):  # columns keep their places too
        with open(folder / where) as file:
            assert next(csv.reader(file))[: len(wanted)] == wanted
    elif where.endswith(".h5"):
        with h5py.File(folder / where) as store:
            assert all(name in store for name in wanted)
    elif where.endswith("()"):
        function = petsc_pdas
        for name in where[:-2].split("."):
            function = getattr(function, name)
        assert set(wanted) <= set(inspect.signature(function).parameters)
    elif where in ("options", "command line"):
        assert [*read_command_line([f"-{name}=1" for name in wanted])] == wanted
        assert where != "options" or set(wanted) <= set(inspect.signature(petsc_pdas.Simulation).parameters)
    else:
        with petsc_pdas.SimplexQP(np.eye(2), [1, 1]) as qp:
            result = qp.solve(np.eye(2), np.eye(2))
        offered = {
            "SimplexQP": dir(qp),
            "its result": dir(result),
            "names": dir(petsc_pdas),
            "Simulation": dir(simulation),
            "load": dir(petsc_pdas.load(folder)),
            "run.json": json.loads((folder / "run.json").read_text()),
            "files": [path.name for path in folder.iterdir()],
        }
        assert set(wanted) <= set(offered[where])
