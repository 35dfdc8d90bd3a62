"""Choose and build the mesh, from the options and the user's data."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError, notify, remark
from ...io.arrays import as_real_array
from ...io.meshes.read import read_mesh
from ...io.voxels.labels import Voxels
from ...mesh.box import Box
from ...mesh.clean import CellBlock, clean_mesh
from ...mesh.mesh import Mesh
from ...options import Given, Settings, parse_option_numbers
from ...parallel.limits import Job, require_box_fits, require_lengths, require_mesh_fits
from .adaptation import choose_coarse_grid, count_coarse_nodes_across
from .inheritance import Inheritance
from .initial import Source
from .lengths import Lengths
from .meshes import (
    build_grid,
    build_round_domain,
    build_unstructured_square,
    grid_shape,
    make_periodic,
    nodes_at_level,
    remove_periodicity,
    scale_mesh,
)

_SIMPLEX_BY_CORNERS = {2: "line", 3: "triangle", 4: "tetrahedron"}
_UNIT_ADVICE = "Say which it has, as with -length_unit um or -length_unit m"
_PROPORTION_TOLERANCE = 1e-3  # a box whose sides are scaled this evenly has kept its proportions


def build_mesh(
    settings: Settings, source: Source | None, lengths: Lengths, inherited: Inheritance | None, job: Job
) -> Mesh:
    """Build the run's mesh, in the run's unit of length and with its periodicity."""
    choose = _choose_coarse_mesh if settings.adapt else _choose_mesh
    mesh = choose(settings, source, lengths, inherited, job)

    # A flat mesh in a space of higher dimension has a side of zero, which is no fault.
    sides = mesh.bounds[1]
    require_lengths(sides[sides > 1e-15 * sides.max()], "the mesh")
    if settings.dim not in (None, mesh.dim):
        raise InputError(f"-dim is {settings.dim}, but the mesh is {mesh.dim}D")

    mesh = _apply_periodicity(mesh, settings, inherited)

    # Fixed phases change the matrix's rows around them, so a box must then list its cells. So must a coarse mesh.
    asks_for_fixed = settings.fixed is not None or settings.particle_radius is not None
    inherits_fixed = inherited is not None and inherited.has_fixed_phases
    if isinstance(mesh, Box) and (asks_for_fixed or inherits_fixed or settings.adapt):
        require_mesh_fits(mesh.node_count, mesh.dim)
        return mesh.to_explicit_mesh()
    return mesh


def _choose_mesh(
    settings: Settings, source: Source | None, lengths: Lengths, inherited: Inheritance | None, job: Job
) -> Mesh:
    """Return the mesh of ``-domain`` or ``-mesh``, or else an earlier run's, or else a built-in one."""
    if settings.domain is not None:
        return build_round_domain(settings.domain, settings.mesh_nodes, settings.mesh_level, settings.adapt)
    if isinstance(settings.mesh, str):
        return scale_mesh(_read_mesh_file(settings, source, lengths, inherited), lengths.factor)
    if settings.mesh is not None:
        return scale_mesh(_build_from_arrays(settings.mesh), lengths.factor)
    if source is None or source.run is None:
        return _build_default_mesh(settings, source, lengths, job)

    # The initial state comes from an earlier run.
    if settings.mesh_level is None and settings.mesh_nodes is None and settings.box is None:
        if source.run.is_adapted and not settings.adapt:
            raise InputError(
                f"{source.name} has an adapted mesh, which is fine only where its interfaces are now: give -adapt and "
                "-epsilon, or another mesh"
            )
        if inherited is not None:
            inherited.note("mesh", domain=inherited.run.options.get("domain"))
        return source.run_mesh
    if inherited is None:
        return _build_default_mesh(settings, source, lengths, job)
    return _remesh(settings, source, inherited, job)


def _choose_coarse_mesh(
    settings: Settings, source: Source | None, lengths: Lengths, inherited: Inheritance | None, job: Job
) -> Mesh:
    """Return the mesh that ``-adapt`` starts from. Where the options leave its resolution open, that is coarse."""

    def choose(nodes: Given = settings.mesh_nodes) -> Mesh:
        return _choose_mesh(replace(settings, mesh_nodes=nodes), source, lengths, inherited, job)

    if settings.mesh is not None or settings.mesh_nodes or settings.mesh_level:
        return choose()
    if settings.domain is not None:
        return choose(count_coarse_nodes_across(settings, settings.domain, 2.0))

    if source is not None and source.run is not None and settings.box is None:
        sides = source.run_mesh.bounds[1]
        if inherited is not None and (domain := source.run.options.get("domain")):
            return choose(count_coarse_nodes_across(settings, domain, sides.max()))
        if source.run.is_adapted:
            choose()  # This notes that the mesh is inherited.
            return scale_mesh(source.run.coarse_mesh, sides.max() / source.run.mesh.bounds[1].max())
        if not isinstance(source.run_mesh, Box):
            return choose()
        return choose_coarse_grid(settings, choose())
    return choose_coarse_grid(settings, choose(2))


def _read_mesh_file(settings: Settings, source: Source | None, lengths: Lengths, inherited: Inheritance | None) -> Mesh:
    """Read the file that ``-mesh`` names, with those of its groups that other options refer to."""
    wall_tensions = settings.wall_tensions
    if not wall_tensions and inherited:
        wall_tensions = inherited.run.options.get("wall_tensions")
    # A run records a mapping as "<dict>".
    may_name_walls = ":" in str(wall_tensions) or isinstance(wall_tensions, Mapping) or wall_tensions == "<dict>"
    uses_groups = source is not None and source.uses_groups

    mesh = read_mesh(Path(settings.mesh), uses_groups, settings.initial_field, may_name_walls, settings.adapt)
    lengths.warn_if_unit_unknown(mesh, settings.mesh, _UNIT_ADVICE)
    return mesh


def _build_from_arrays(given: Given) -> Mesh:
    """Build a mesh from points of shape (n_nodes, n_coordinates) and cells of shape (n_cells, dim + 1)."""
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise InputError("mesh must be a file, or a pair of arrays (points, cells)")
    points = as_real_array(given[0], "the mesh's points")
    cells = as_real_array(given[1], "the mesh's cells")
    if points.ndim == 1:
        points = points[:, None]

    if points.ndim != 2 or cells.ndim != 2 or not 2 <= cells.shape[1] <= points.shape[1] + 1 <= 4:
        raise InputError(
            f"the mesh has points of the shape {points.shape} and cells of the shape {cells.shape}, but needs a row "
            "for each point, and one for each segment, triangle or tetrahedron"
        )
    if np.any(cells != np.round(cells)):
        raise InputError("the mesh's cells must be the numbers of their corners, from 0")

    n_corners = cells.shape[1]
    block = CellBlock(_SIMPLEX_BY_CORNERS[n_corners], n_corners - 1, cells.astype(np.int64))
    no_twins = np.zeros((0, 2), dtype=int)
    return clean_mesh("the mesh", np.arange(len(points)), points, [block], no_twins)


def _remesh(settings: Settings, source: Source, inherited: Inheritance, job: Job) -> Mesh:
    """Mesh an earlier run's domain at another resolution, or in another box."""
    old_mesh = source.run_mesh
    low, sides = old_mesh.bounds
    nodes = settings.mesh_nodes
    level = settings.mesh_level
    domain = inherited.run.options.get("domain")

    if settings.box is not None:
        new_sides = np.array(_read_box_sides(settings))
        low = _fit_run_to_box(source, new_sides)
        nodes = nodes or round(sides[0] / old_mesh.spacing) + 1
        sides = new_sides
    elif domain is not None:
        inherited.note(domain, domain=domain)
        unit_mesh = build_round_domain(domain, nodes, level, settings.adapt)
        radius = np.linalg.norm(old_mesh.points, axis=1).max()
        return scale_mesh(unit_mesh, float(f"{radius:.12g}"))  # The last digits are rounding errors.
    elif not old_mesh.fills_bounding_box:
        raise InputError(
            f"{source.name} lies on a mesh that is no box, so -mesh_{'nodes' if nodes else 'level'} cannot refine it: "
            "give a finer mesh of its shape with -mesh, or a grid around it with -box"
        )
    else:
        inherited.note(f"box {','.join(f'{side:g}' for side in sides)}")
        is_unit_square = len(sides) == 2 and np.allclose([low, sides], [[0, 0], [1, 1]], rtol=0, atol=1e-12)
        if level and is_unit_square:
            return build_unstructured_square(level)

    nodes = nodes or nodes_at_level(len(sides), level or 1)
    shape = grid_shape(nodes, sides.tolist())
    require_box_fits(prod(shape), 0, job)
    return Box(shape, low, sides)


def _fit_run_to_box(source: Source, new_sides: np.ndarray) -> np.ndarray:
    """Return the lowest corner of a new box, and scale ``source.run_mesh`` to it if their proportions agree."""
    low, sides = source.run_mesh.bounds
    if len(new_sides) != len(sides):
        raise InputError(f"{source.name} lies in {len(sides)}D, but -box has {len(new_sides)} lengths")

    factors = new_sides / sides
    if np.ptp(factors) < _PROPORTION_TOLERANCE * factors[0]:
        source.run_mesh = scale_mesh(source.run_mesh, factors[0])
        return low * factors[0]

    notify(
        f"-box has other proportions than {source.name}, which measures {','.join(f'{x:g}' for x in sides)}: "
        "its state is cut off or drawn out at the sides, and not scaled"
    )
    # Like the built-in grids, the box keeps its centre in 3D, and its lowest corner otherwise.
    if len(sides) == 3:
        return low + (sides - new_sides) / 2
    return low


def _apply_periodicity(mesh: Mesh, settings: Settings, inherited: Inheritance | None) -> Mesh:
    """Return the mesh with the periodicity of ``-periodic``, or else with its own or an earlier run's."""
    axes = settings.periodic  # None if the option is not given, and "" if it is false
    is_periodic = mesh.site_count < mesh.node_count

    if axes is None:
        if is_periodic:
            if settings.mesh is not None:
                notify(f"{settings.mesh} has periodic boundaries, which are used; -periodic false ignores them")
            elif inherited is not None:
                inherited.note("periodicity")
        elif inherited is not None and settings.domain is None and len(inherited.run.mesh.periodic_pairs):
            return _inherit_periodicity(mesh, inherited)
        return mesh

    if axes == "":
        return remove_periodicity(mesh)

    # On an earlier run's box, the given axes replace those of that run.
    if inherited is not None and settings.mesh is None and mesh.fills_bounding_box:
        mesh = remove_periodicity(mesh)
        is_periodic = False
    if axes == "all":
        if is_periodic:
            return mesh
        axes = "xyz"[: len(mesh.bounds[1])]
    return make_periodic(mesh, axes)


def _inherit_periodicity(mesh: Mesh, inherited: Inheritance) -> Mesh:
    """Make a new mesh periodic along the same axes as the earlier run's."""
    axes = "".join(name for name, wraps in zip("xyz", inherited.run.mesh.wraps) if wraps)
    try:
        if not axes:
            raise InputError("the new mesh does not say how")
        mesh = make_periodic(mesh, axes)
    except InputError as error:
        raise InputError(f"{inherited.name} is periodic, but {error}. -periodic false gives the mesh walls") from None
    inherited.note(f"periodicity in {axes}")
    return mesh


def _read_box_sides(settings: Settings) -> list[float]:
    sides = parse_option_numbers("box", settings.box)
    if len(sides) > 3 or min(sides) <= 0:
        raise InputError("-box needs one, two or three positive lengths")
    require_lengths(sides, "-box")
    return sides


def _build_default_mesh(settings: Settings, source: Source | None, lengths: Lengths, job: Job) -> Mesh:
    """Build a grid, or the paper's unstructured square if the run is 2D and nothing asks for a grid."""
    sides = None if settings.box is None else _read_box_sides(settings)
    nodes = settings.mesh_nodes
    dim = len(sides) if sides else settings.dim

    # The data decides what the options leave open.
    if source is not None and source.run is not None:
        dim = dim or source.run.mesh.dim
    elif source is not None and source.voxels is not None:
        dim = dim or source.voxels.labels.ndim
        if settings.mesh_level is None:
            if sides is None:
                return _build_voxel_grid(source.voxels, nodes, source.name, lengths, job)
            nodes = nodes or source.voxels.labels.shape[0] + 1
    if not dim:
        dim = 3 if settings.problem == "sphere" and source is None else 2

    level = settings.mesh_level or 1
    if sides is None and nodes is None and dim == 2:
        return build_unstructured_square(level)

    sides = sides or [1.0] * dim
    nodes = nodes or nodes_at_level(dim, level)
    require_box_fits(prod(grid_shape(nodes, sides)), 0, job)
    return build_grid(nodes, sides)


def _build_voxel_grid(voxels: Voxels, nodes: int | None, source_name: str, lengths: Lengths, job: Job) -> Mesh:
    """Build a grid of the same size as the voxels, with a cell for each of them unless ``nodes`` says otherwise."""
    sides = voxels.sides.tolist()
    nodes = nodes or voxels.nodes_along_x
    require_box_fits(prod(grid_shape(nodes, sides)), 0, job)
    mesh = build_grid(nodes, sides)

    remedy = _UNIT_ADVICE if voxels.physical else "Give its size in metres with -box"
    lengths.warn_if_unit_unknown(mesh, source_name, remedy)
    if voxels.origin is not None:
        return Box(mesh.shape, voxels.origin, sides)
    if voxels.physical:
        remark(f"{source_name} gives its size as {lengths.describe_size(mesh)}; -box sets another")
    return mesh
