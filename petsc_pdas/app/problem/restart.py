"""Rebuild the problem of a run that continues from a checkpoint."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, remark
from ...io.run_folder.checkpoint import Checkpoint
from ...options import FIXED_ON_RESTART, LIMITS, Options, Settings, check_combination, to_json_value
from .problem import Problem
from .temperature import open_temperature_series


def resume_problem(stored: Checkpoint, given: Options) -> Problem:
    """Return the problem that a checkpoint holds, with the options that are ``given`` for the restart."""
    record = stored.resumption.record
    no_force = np.zeros(len(record["names"]))
    return Problem(
        settings=_merge_settings(Settings(**record["options"]), given),
        mesh=stored.mesh,
        names=record["names"],
        fractions=stored.state,
        matrix=stored.interaction,
        volumes=stored.volumes,
        conserved=stored.conserved,
        force=stored.nodal.get("force", no_force if stored.force is None else stored.force),
        roots=stored.roots,
        nodal={name: rows for name, rows in stored.nodal.items() if name != "force"},
        speed_factor=record["lag"],
        junction_drag=record["junction_drag"],
        boundaries=stored.boundaries,
        annealing=stored.annealing,
        temperature=open_temperature_series(stored.annealing, stored.mesh),
        input_summary=record.get("input", ""),
        mesh_unit=record.get("mesh_unit"),
    )


def _merge_settings(stored: Settings, given: Options) -> Settings:
    """Return the stored settings with the given ones on top, or raise if those would change the problem itself."""
    for name in FIXED_ON_RESTART:
        if name in given and to_json_value(given[name]) != getattr(stored, name):
            raise InputError(
                f"-restart keeps the run's -{name} ({getattr(stored, name)}); "
                f"to change it, start a new run with -initial {given['restart']}"
            )
    check_combination(given | {"steady": stored.steady})
    if given.get("stl") and stored.dim != 3:
        raise InputError(f"-stl needs a 3D run, and this one is {stored.dim}D")

    for name in ("export", "export_systems"):
        if getattr(stored, name) is not None and name not in given:
            remark(f"the restart does not repeat the run's -{name} {getattr(stored, name)}; give it again for that")
    changes: Options = {"output": given["restart"], "export": None, "export_systems": None, "overwrite": False}

    # Within each of these groups, one new option replaces all the old ones.
    for group in (LIMITS, ("output_every", "output_interval")):
        if any(name in given for name in group):
            changes |= dict.fromkeys(group)
    return replace(stored, **(changes | given))
