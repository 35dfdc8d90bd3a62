"""Define a problem, as rank 0 builds it or reads it from a checkpoint."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp

from ...adapt.roots import Roots
from ...kernels.structures import Table
from ...mesh.blockwise import Blockwise
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...options import Settings, to_json_value
from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries
from ...physics.temperature_fields import TemperatureField, TemperatureFunction

if TYPE_CHECKING:
    from .sampling import Samplers

# A state has shape (n_sites, n_phases). On a box it may instead be a description from which each rank builds its own
# block, so that no rank ever holds all of it.
Fractions: TypeAlias = sp.csr_matrix | Table | Blockwise


@dataclass(frozen=True)
class Attempt:
    """One of the runs of ``-tries``. They differ only in their initial states, and share one mesh."""

    number: int = 0
    draws: int = 1  # how many sets of Voronoi cells are drawn; the attempt starts from the roundest
    is_trial: bool = False  # whether it is only compared with the others, and is not the final run
    meshes: list[Mesh] = field(default_factory=list)  # The first attempt adds the mesh, and any to draw cells on.


@dataclass(kw_only=True)
class Problem:
    """Everything that defines a run: its settings, mesh, initial state and physics."""

    settings: Settings  # with every default that depends on the data filled in
    mesh: Mesh | None
    names: list[str]
    fractions: Fractions | None  # fixed phases are represented as in a ``State``
    matrix: np.ndarray | None  # the paper's interaction matrix A, or None for the identity
    volumes: np.ndarray | None  # the targets, unless they are the initial volumes
    conserved: np.ndarray  # a mask of the phases that have a volume constraint
    force: np.ndarray | None  # of shape (n_phases,) or (n_sites, n_phases)
    speed_factor: float  # see ``Model``
    junction_drag: float  # see ``Pairs``
    boundaries: Boundaries
    annealing: Annealing
    input_summary: str  # a summary of what the user's files were taken to hold
    mesh_unit: str | None
    nodal: dict[str, np.ndarray] = field(default_factory=dict)  # further fields by site, for ``Model.nodal``
    temperature: TemperatureField | None = None  # A function cannot be sent, so each rank opens its own.

    # With ``-adapt``, the mesh is the coarse one, and a new run has samplers in place of all that is by site.
    roots: Roots | None = None
    samplers: "Samplers | None" = None

    def without_nodal_data(self) -> "Problem":
        """Return the part of the problem that is small enough for every rank to hold."""
        recordable_options = {name: to_json_value(value) for name, value in vars(self.settings).items()}
        return replace(
            self,
            settings=replace(self.settings, **recordable_options),
            boundaries=self.boundaries.without_nodal_data(),
            mesh=self.mesh if isinstance(self.mesh, Box) else None,
            fractions=blockwise_or_none(self.fractions),
            force=None,
            nodal={},
            temperature=None if isinstance(self.temperature, TemperatureFunction) else self.temperature,
            samplers=None,
        )


def blockwise_or_none(fractions: Fractions | None) -> Blockwise | None:
    """Return the fractions if each rank can build its own block of them, and None otherwise."""
    return fractions if isinstance(fractions, Blockwise) else None
