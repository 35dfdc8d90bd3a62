"""Take settings over from the earlier run that ``-initial`` names.

An option that the user gives replaces what would be inherited for it. ``old_index`` has, for each phase of the new run,
its number in the earlier run, or −1 for newly scattered particles.
"""

import json
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ...errors import InputError, notify, remark
from ...io.orientations import Orientations
from ...io.run_folder.record import StoredRun
from ...io.text.pair_tables import read_pair_table
from ...mesh.mesh import Mesh
from ...options import EXCLUSIVE_OPTIONS, Given, Settings, split_option_list
from ...physics.boundaries import HIGH_ANGLE, Law, PairTable
from .fixed import PARTICLES
from .wall_tensions import WallEntries, read_wall_entries

_UNIT_OPTIONS = ("boundary_energy", "boundary_mobility")
_PARTICLE_OPTIONS = ("particle_radius", "particle_fraction")


class Inheritance:
    """What a new run takes from the earlier ``run``, which messages call ``name``.

    ``given`` has the names of the options that the user gave. Each stage of the set-up asks for its part, and
    ``report`` then tells the user what they took.
    """

    def __init__(self, run: StoredRun, name: str, given: Collection[str]) -> None:
        self.run = run
        self.name = name
        self._given = given
        self._descriptions: list[str] = []  # of what has been inherited
        self._options_to_record: dict[str, Given] = {}

        fixed = run.boundaries.fixed
        self._fixed = np.zeros(len(run.names), dtype=bool) if fixed is None else fixed
        self.has_fixed_phases = bool(self._fixed.any())
        self.has_particles = bool(self._fixed[-1]) and run.names[-1] == PARTICLES

    def note(self, description: str, **options_to_record: Given) -> None:
        """Note something that was inherited, and the options that the new run is to record for it."""
        self._descriptions.append(description)
        self._options_to_record |= options_to_record

    def inherit_units(self, settings: Settings) -> Settings:
        """Return the settings with the earlier run's physical units and activation energy."""
        wanted = list(_UNIT_OPTIONS)
        if settings.mesh is not None:
            wanted.append("length_unit")
        # The mobility is an Arrhenius prefactor if it is inherited, or if it is given with a temperature.
        if "boundary_mobility" not in self._given or "temperature" in self._given:
            wanted.append("activation_energy")

        inherited: dict[str, Given] = {}
        for option in wanted:
            value = self.run.options.get(option)
            if option not in self._given and value is not None:
                inherited[option] = value
                self.note(f"-{option} {value}")
        return replace(settings, **inherited)

    def keeps_particles(self, settings: Settings) -> bool:
        """Return whether the earlier run has particles, and no option asks for different ones."""
        is_same = all(getattr(settings, option) in (None, self.run.options.get(option)) for option in _PARTICLE_OPTIONS)
        return self.has_particles and is_same

    def inherit_fixed_phases(self, settings: Settings, names: list[str], data_names: list[str]) -> Settings:
        """Return the settings with the earlier run's fixed phases. ``data_names`` are that run's own names."""
        if self.keeps_particles(settings):
            self.note("particles", **{option: self.run.options.get(option) for option in _PARTICLE_OPTIONS})

        old_fixed_names = {name for name, is_fixed in zip(self.run.names, self._fixed) if is_fixed}
        if settings.fixed is None:
            fixed_names = [name for name, old_name in zip(names, data_names) if old_name in old_fixed_names]
            if fixed_names:
                self.note("fixed phases")
        else:
            # Particles stay fixed, even if the options count them among the phases.
            fixed_names = list(split_option_list(settings.fixed))
            if PARTICLES in old_fixed_names:
                fixed_names += [name for name, old_name in zip(names, data_names) if old_name == PARTICLES]
        return replace(settings, fixed=fixed_names or None)

    def inherit_boundaries(self, settings: Settings, mesh: Mesh, data_names: list[str]) -> Settings:
        """Return the settings with the earlier run's tensions, mobilities, walls and stored energies.

        Their values are not text, but objects that the readers of those options accept.
        """
        for option, value in self._collect_boundary_options(settings, mesh, data_names).items():
            if value is None:
                continue
            exclusive = [other for group in EXCLUSIVE_OPTIONS if option in group for other in group]
            clashes = [other for other in exclusive if other in self._given]
            if clashes:
                notify(f"-{option} is not taken from {self.name}, since it cannot be used with -{clashes[0]}")
                continue

            settings = replace(settings, **{option: value})
            recorded = self.run.options.get(option) or f"<from {self.name}>"
            self.note(option.replace("_", " "), **{option: recorded})

        if settings.orientations is None and self.run.boundaries.orientations is not None:
            self.note("orientations")
        return settings

    def _collect_boundary_options(self, settings: Settings, mesh: Mesh, data_names: list[str]) -> dict[str, Given]:
        """Return the earlier run's values, in the new order of the phases, for the options that are not given."""
        run = self.run
        stored = run.boundaries
        index_by_name = {name: k for k, name in enumerate(run.names)}
        old_index = np.array([index_by_name.get(name, -1) for name in data_names])

        values: dict[str, Given] = {}
        if settings.tensions is None and settings.interaction is None:
            values["tensions"] = self._inherit_law("tensions", stored.all_tensions, stored.tensions, old_index)
            matrix = run.interaction
            if matrix is not None:
                if old_index.min() < 0:
                    raise InputError(f"the matrix A of {self.name} has no row for particles: give -interaction anew")
                values["interaction"] = matrix[np.ix_(old_index, old_index)]
        if settings.mobilities is None:
            values["mobilities"] = self._inherit_law("mobilities", stored.all_mobilities, stored.mobilities, old_index)
        if settings.high_angle is None and stored.high_angle != HIGH_ANGLE:
            values["high_angle"] = stored.high_angle
        if settings.anisotropy is None and np.any(stored.anisotropy):
            values["anisotropy"] = stored.anisotropy
            if stored.orientations is None and settings.crystal is None and stored.crystal != "cubic":
                values["crystal"] = stored.crystal
        if settings.stored_energy is None and run.annealing.stored_energy is not None:
            values["stored_energy"] = np.where(old_index >= 0, run.annealing.stored_energy[old_index], 0.0)
        if settings.wall_tensions is None and run.options.get("wall_tensions") is not None and not mesh.wraps.all():
            values["wall_tensions"] = self._inherit_walls(old_index)
        return values

    def _inherit_law(self, option: str, full_table: PairTable | None, law: Law, old_index: np.ndarray) -> Law:
        """Renumber tensions or mobilities. A table in ``law`` lacks the fixed phases, which ``full_table`` has."""
        if isinstance(law, PairTable) and self.has_fixed_phases:
            law = full_table or self._reread(option, lambda text: read_pair_table(text, self.run.names, f"-{option}"))
        return law and law.select_phases(old_index)

    def _inherit_walls(self, old_index: np.ndarray) -> WallEntries | None:
        if stored := self.run.boundaries.wall_tensions:
            entries = json.loads(stored)
        else:
            entries = self._reread("wall_tensions", lambda text: read_wall_entries(text, self.run.names))
        if not entries:
            return entries

        new_index = {old: new for new, old in enumerate(old_index.tolist())}
        return WallEntries((wall, new_index[phase], energy) for wall, phase, energy in entries)

    def _reread(self, option: str, read: Callable[[str], Given]) -> Given:
        """Read an option again from its recorded text, or warn and return None if that fails.

        For some options, run folders of formats 1 and 2 hold only that text, and its effect on their own mesh.
        """
        text = self.run.options[option]
        try:
            return read(text)
        except InputError:
            notify(f"{self.name} does not hold its -{option} ({text}), which is lost: give it again")
            return None

    def report(self, settings: Settings) -> None:
        """Tell the user what was inherited, and warn of the earlier run's options that never are."""
        if self._descriptions:
            remark(f"taken from {self.name}: {', '.join(self._descriptions)}. -inherit false takes its state alone")

        options = self.run.options
        dropped = []
        if "conserve" not in self._given and "conserve_mass" not in self._given and settings.stored_energy is None:
            if not options["conserve_mass"]:
                dropped.append("-conserve_mass false")
            if options["conserve"] is not None:
                dropped.append(f"-conserve {options['conserve']}")
        if "force" not in self._given and np.any(self.run.physics.get("force", True)):
            dropped.append("-force")
        if "nucleation_rate" not in self._given and options.get("nucleation_rate"):
            dropped.append("-nucleation_rate")

        if dropped:
            notify(
                f"{self.name} ran with {' and '.join(dropped)}, which -initial does not take over. Give that option "
                "again, or with another value if you mean to change it"
            )

    def settings_to_record(self, settings: Settings) -> Settings:
        """Return the settings as the new run records them, with the earlier run's options for what was inherited."""
        return replace(settings, **self._options_to_record)


def inherit_orientations(run: StoredRun, data_names: list[str], fixed: np.ndarray) -> Orientations | None:
    """Return a run's orientations, if it has any, with a row for each of the phases that it calls ``data_names``."""
    stored = run.boundaries
    index_by_name = {name: k for k, name in enumerate(run.names)}
    if stored.orientations is None:
        return None

    old_index = [index_by_name[name] for name in data_names]
    quaternions = stored.orientations[old_index]
    materials = None if stored.materials is None else stored.materials[old_index]

    if stored.fixed is not None:
        n_freed = np.sum(stored.fixed[old_index] & ~fixed[: len(old_index)])
        if n_freed:
            notify(f"{n_freed} phase(s) were fixed and have no orientation, so their boundaries are high-angle")
    return Orientations(
        "the earlier run", quaternions, "the earlier run's orientations", None, stored.crystal, materials
    )
