"""Read a temperature or a stored energy from a result of DAMASK, or compute the energy of its dislocations."""

from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError, log_input, notify
from ..hdf5 import h5py
from ..voxels.damask_result import Result, read_attribute
from .field import Field, Frame, hold
from .naming import Request, is_usual_name

# These outputs of each law of plasticity sum to the density on a slip system. A forest density only recounts them.
_DENSITIES = {
    "dislotwin": ("rho_mob", "rho_dip"),
    "dislotungsten": ("rho_mob", "rho_dip"),
    "nonlocal": (
        *(f"rho_{state}_{kind}_{sign}" for state in "ub" for kind in ("ed", "sc") for sign in ("pos", "neg")),
        "rho_d_ed",
        "rho_d_sc",
    ),
}


def read_damask_result(path: Path, request: Request) -> list[Frame]:
    """List the increments that have the dataset. The last one must have it, unless its dislocations give the energy."""
    with h5py.File(path, "r") as file:
        result = Result(file, request.source)
        datasets = result.list_datasets(result.increments[-1])
        is_named = request.name or any(is_usual_name(name, request.what) for name in datasets)
        if request.what == "stored energy" and not is_named:
            return hold(_compute_dislocation_energy(result, request))

        if not request.name and "homogenization/thermal/T" in datasets:  # the phases' T is a copy of it
            name = "homogenization/thermal/T"
        else:
            name = request.choose_array({name: prod(data.shape[1:]) for name, data in datasets.items()}, by_name=True)
        return [
            Frame(float(increment.attrs["t/s"]), partial(_read_dataset, path, request.source, increment.name, name))
            for increment in result.increments
            if name in result.list_datasets(increment)
        ]


def _read_dataset(path: Path, source: str, increment: str, name: str) -> Field:
    """Read KIND/FIELD/NAME in an increment. Every phase or homogenization must have it, in the same unit."""
    kind, _, within_label = name.partition("/")
    units = set()
    with h5py.File(path, "r") as file:

        def read_rows(label: str) -> np.ndarray:
            dataset = file[increment][kind][label].get(within_label)
            if dataset is None:
                raise InputError(f"{source} has no {within_label} for the {kind} {label}: add it there too")
            units.add(read_attribute(dataset, "unit"))
            return dataset[()].ravel()

        result = Result(file, source)
        field = Field.from_voxels(result.as_voxels(result.place(kind, read_rows)), name)

    if len(units) > 1:
        raise InputError(f"{source} has {within_label} in several units: {', '.join(sorted(units))}")
    field.unit = units.pop().removeprefix("n/a")  # which is the default of add_calculation
    return field


def _compute_dislocation_energy(result: Result, request: Request) -> Field:
    """Return the sum of ½·G·b²·ρ over the slip systems, in the last increment."""
    if request.unit:
        raise InputError(f"{request.source} is given the unit {request.unit.name}, but not the name of a dataset")
    material = result.read_material()
    if material is None:
        raise _refuse(request, "it does not hold its material.yaml, which has G and b")

    def read_rows(phase: str) -> np.ndarray:
        mechanical = material["phase"][phase].get("mechanical", {})
        plastic = mechanical.get("plastic", {})
        law = plastic.get("type", "none")
        if law == "none":
            notify(f"the phase {phase} of {request.source} is elastic, so it stores no energy")
            return np.zeros(len(result.file["cell_to/phase"]))
        if law not in _DENSITIES or not plastic.get("N_sl"):
            raise _refuse(request, f"its phase {phase} follows {law} without densities of dislocations")

        outputs = result.increments[-1]["phase"][phase].get("mechanical", {})
        if missing := [name for name in _DENSITIES[law] if name not in outputs]:
            raise _refuse(request, f"its phase {phase} lacks the output {', '.join(missing)}")
        density = sum(np.abs(outputs[name][()]) for name in _DENSITIES[law])  # nonlocal gives blocked ones a sign

        modulus = _compute_shear_modulus(mechanical["elastic"], plastic.get("isotropic_bound", "isostrain"))
        burgers = np.broadcast_to(np.array(plastic["b_sl"], dtype=float), len(plastic["N_sl"]))
        lengths = ", ".join(f"{1e9 * length:.4g}" for length in burgers)
        log_input(f"{request.source}: the phase {phase} has G = {modulus / 1e9:.4g} GPa and b = {lengths} nm")
        return density @ (modulus / 2 * np.repeat(burgers, plastic["N_sl"]) ** 2)

    field = Field.from_voxels(result.as_voxels(result.place("phase", read_rows)), "½·G·b²·ρ")
    field.unit = "J/m3"
    return field


def _compute_shear_modulus(elastic: dict, bound: str) -> float:
    """Return the average that DAMASK's laws use: Voigt's for "isostrain", and Reuss's for "isostress"."""
    c11, c12, c44 = (float(elastic[key]) for key in ("C_11", "C_12", "C_44"))
    c13 = float(elastic.get("C_13", c12))
    c33 = float(elastic.get("C_33", c11))
    c66 = float(elastic.get("C_66", (c11 - c12) / 2 if "C_33" in elastic else c44))
    normal = np.array([[c11, c12, c13], [c12, c11, c13], [c13, c13, c33]])
    shear = np.array([c44, c44, c66])

    def deviatoric_trace(matrix: np.ndarray) -> float:
        return float(np.trace(matrix) - np.triu(matrix, 1).sum())

    if bound == "isostress":
        return float(15 / (4 * deviatoric_trace(np.linalg.inv(normal)) + 3 * np.sum(1 / shear)))
    return float((deviatoric_trace(normal) + 3 * shear.sum()) / 15)


def _refuse(request: Request, cause: str) -> InputError:
    return InputError(
        f"the stored energy of {request.source} cannot be computed, since {cause}. Add it in DAMASK's Python, with "
        f"damask.Result('{request.source}').add_calculation(FORMULA, 'stored_energy', 'J/m³')"
    )
