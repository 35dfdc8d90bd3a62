"""Problems of the size of a study. All are periodic Voronoi grains with four cells across an interface."""

from collections.abc import Iterator

from .case import Case

_LONGEST = {"dt": 1.0, "dt_adapt": False}


def _box(dim: int, cells: int, grains: int, steps: int, **more: object) -> dict:
    options = {"problem": "voronoi", "dim": dim, "mesh_nodes": cells + 1, "periodic": True, "phases": grains}
    return options | {"interface_cells": 4, "conserve_mass": False, "max_steps": steps} | more


def _run(name: str, options: dict, ranks: int = 1, **more: object) -> Case:
    return Case(f"study-{name}", "stepping.whole_run", {"options": options, **more}, ranks)


def counted_studies(quick: bool) -> Iterator[Case]:
    cells, grains = (32, 10) if quick else (128, 200)
    for name, kept in (("growth", False), ("foam", True)):
        options = _box(3, cells, grains, 9, conserve_mass=kept, lloyd=3 * kept, **_LONGEST)
        yield Case(f"messages-{name}", "messages.per_step", {"options": options, "skip": 4}, 8)


def timed_studies(quick: bool) -> Iterator[Case]:
    less = 4 if quick else 1

    def box(dim: int, cells: int, grains: int, steps: int, **more: object) -> dict:
        return _box(dim, cells // less, max(grains // less**dim, 4), steps, **more)

    yield _run("129", box(3, 128, 200, 5), write=True)
    yield _run("129-kept", box(3, 128, 200, 5, conserve_mass=True), write=True)
    yield _run("256", box(3, 256, 1000, 20), write=True)
    yield _run("512", box(3, 512, 1000, 3), 2, write=True)
    grains = box(2, 4608, 100_000, 10**6, pdas_kkt_tol=1e-3, output_every=20, **_LONGEST)
    yield _run("grains", grains, 2, write=True, until_left=grains["phases"] // 2)
