"""Store a problem's ``Boundaries`` and ``Annealing`` in a checkpoint, and read them back.

Each is a group named after its class, with a member named after each field. So those names are part of the format.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ...options import OPTIONS_SINCE_FORMAT_5, Options
from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries, CrystalLaw, PairTable
from ..hdf5 import h5py

T = TypeVar("T", Boundaries, Annealing)

# A reader of format 4 would fail on these fields and options, or else go on without their physics.
_FIELDS_SINCE_FORMAT_5 = (
    "high_angle", "anisotropy", "parent_scatter", "max_field_factor", "temperature_path", "temperature_values",
    "temperature_probes",
)  # fmt: skip


def needs_metals_format(boundaries: Boundaries, annealing: Annealing, options: Options) -> bool:
    """Tell whether a run's checkpoint has anything that came with format 5."""
    names = {name.split("/")[1] for physics in (boundaries, annealing) for name, _ in physics_datasets(physics)}
    laws = (boundaries.tensions, boundaries.mobilities)
    return (
        bool(names.intersection(_FIELDS_SINCE_FORMAT_5))
        or any(isinstance(law, CrystalLaw) and not law.is_plain for law in laws)
        or any(options[name] for name in OPTIONS_SINCE_FORMAT_5)
    )


def physics_datasets(physics: Boundaries | Annealing) -> Iterator[tuple[str, object]]:
    """Yield the names and values of the datasets for each field that differs from its default."""
    group = type(physics).__name__.lower()
    for field in fields(physics):
        name = f"{group}/{field.name}"
        value = getattr(physics, field.name)
        if isinstance(value, CrystalLaw):
            yield from _law_datasets(name, value)
        elif isinstance(value, PairTable):
            for key, array in vars(value).items():
                yield f"{name}/{key}", array
        elif sp.issparse(value):
            entries = value.tocoo()
            arrays = {"site": entries.row, "column": entries.col, "value": entries.data, "shape": value.shape}
            for key, array in arrays.items():
                yield f"{name}/{key}", array
        elif isinstance(value, np.ndarray) or value != field.default:
            yield name, value


def _law_datasets(name: str, law: CrystalLaw) -> Iterator[tuple[str, object]]:
    """Yield the datasets of a law of the misorientation. A formula without exceptions is stored as its name."""
    if law.is_plain:
        yield name, law.formula
        return

    yield f"{name}/formula", law.formula
    yield f"{name}/general", law.general
    if law.curve is not None:
        yield f"{name}/curve", law.curve
    for key, value in law.by_type.items():
        yield f"{name}/by_type/{key}", value
    if law.wetted:
        yield f"{name}/wetted", np.column_stack([list(law.wetted), list(law.wetted.values())])
    if law.by_pair is not None:
        for key, array in vars(law.by_pair).items():
            yield f"{name}/by_pair/{key}", array


def read_physics(store: h5py.File, physics_class: type[T]) -> T:
    """Read the instance of this class from a checkpoint. Fields that are not stored keep their defaults."""
    group = store.get(physics_class.__name__.lower(), {})
    values = _read_members(group)
    for name in ("tensions", "mobilities"):
        if isinstance(values.get(name), str):
            values[name] = CrystalLaw(formula=values[name])
    return physics_class(**values)


def _read_members(group: h5py.Group) -> dict[str, Any]:
    return {name: _read_field(member) for name, member in group.items()}


def _read_field(member: h5py.Dataset | h5py.Group) -> Any:
    """Return the string, array or number in a dataset, or the law, sparse matrix or dict in a group."""
    if isinstance(member, h5py.Dataset):
        value = member[()]
        if isinstance(value, bytes):
            return value.decode()
        return value if member.shape else value.item()

    if "table" in member:
        return PairTable(member["kind"][:], member["table"][:])
    if "formula" in member:
        values = _read_members(member)
        wetted = {(int(first), int(second)): tension for first, second, tension in values.pop("wetted", [])}
        return CrystalLaw(**values, wetted=wetted)
    if "site" not in member:
        return _read_members(member)
    return sp.csr_matrix((member["value"][:], (member["site"][:], member["column"][:])), shape=tuple(member["shape"]))
