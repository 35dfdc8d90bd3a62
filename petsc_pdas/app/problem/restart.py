"""The problem of a run that goes on from a checkpoint."""

from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...io.run_folder.checkpoint import Checkpoint
from ...options import FIXED_ON_RESTART, LIMITS, Settings, check_combination, recordable
from .build import Problem


def resumed_problem(stored: Checkpoint, given: dict[str, Any]) -> Problem:
    record = stored.resumption.record
    return Problem(
        _resumed_settings(Settings(**record["options"]), given), stored.mesh, record["names"], stored.state,
        stored.interaction, stored.volumes, stored.conserved, stored.force, record["lag"], record["junction_drag"],
        stored.boundaries, record.get("input", ""), record.get("mesh_unit"),
    )  # fmt: skip


def _resumed_settings(stored: Settings, given: dict[str, Any]) -> Settings:
    """The stored settings with the given ones on top. The problem itself cannot change."""
    for name in FIXED_ON_RESTART:
        if name in given and recordable(given[name]) != getattr(stored, name):
            raise InputError(
                f"-restart keeps the run's -{name} ({getattr(stored, name)}); "
                f"to change it, start a new run with -initial {given['restart']}"
            )
    check_combination(given | {"steady": stored.steady})
    if given.get("stl") and stored.dim != 3:
        raise InputError(f"-stl needs a 3D run, and this one is {stored.dim}D")
    changes: dict[str, Any] = {"output": given["restart"], "export_systems": None, "overwrite": False}
    for group in (LIMITS, ("output_every", "output_interval")):  # a new one replaces all the old ones
        if any(name in given for name in group):
            changes |= dict.fromkeys(group)
    return replace(stored, **(changes | given))
