"""The tables of adapted meshes and of estimated errors."""

import numpy as np

from ..plan import Plan
from ..resolution_plan import COUNTED, COUNTED_PHASES, PARTITIONS, QUICK_PARTITIONS, SHRINKING, VERIFIED
from .markdown import Store, table


def adapted_partitions(plan: Plan, store: Store) -> str:
    """Whole commands, with six cells across an interface. The size is the interfaces' length or area."""
    rows = []
    for name, (title, _, _) in (QUICK_PARTITIONS if plan.quick else PARTITIONS).items():
        for mesh, suffix in (("adapted", ""), ("uniform", "-uniform")):
            run = store(f"adapt-{name}{suffix}")
            if run["status"] == "time limit":
                rows.append([title, mesh, "–", "–", f"over {run['case']['limit']:,}", "–"])
                continue
            rows.append(
                [
                    title,
                    mesh,
                    f"{run['nodes']:,}",
                    f"{run['iterations']:,}",
                    f"{run['seconds']:.0f} ({run['stepping']:.0f})",
                    f"{run['size']:.5f}",
                ]
            )
    return table(["case", "mesh", "most nodes", "iterations", "seconds (in steps)", "size"], rows)


def adapted_disc(plan: Plan, store: Store) -> str:
    """A disc that shrinks from the radius 0.4 to 0.2 on `meshes/graded_square.geo`. Adapting includes the set-up."""
    rows = []
    for epsilon in SHRINKING[: 1 if plan.quick else None]:
        run = store(f"adapt-shrinking-{epsilon}")
        rows.append(
            [
                epsilon,
                f"{run['nodes']:,}",
                f"{run['steps']:,}",
                run["changes"],
                f"{run['share']:.0%}",
                f"{run['rate'] - 1:+.1%}",
            ]
        )
    return table(["ε", "most nodes", "steps", "changes of mesh", "time spent adapting", "error of the rate"], rows)


def adapted_counts(plan: Plan, store: Store) -> str:
    """P3's iterations (maximum/mean), with the last mesh's nodes in brackets."""
    rows = []
    for phases in COUNTED_PHASES[: 1 if plan.quick else None]:
        for level, epsilon in COUNTED[: 1 if plan.quick else None]:
            runs = [store(f"adapt-counts-{level}-{phases}-{name}") for name in ("uniform", "adapted", "graded")]
            counts = [run["samples"]["P3"] for run in runs]
            rows.append(
                [
                    phases,
                    epsilon,
                    *(f"**{max(n)}/{np.mean(n):.0f}** ({run['nodes']:,})" for n, run in zip(counts, runs)),
                ]
            )
    return table(["N", "ε", "uniform", "adapted from Mesh 1", "adapted from a graded mesh"], rows)


def verified(plan: Plan, store: Store) -> str:
    """The estimates of `-verify` against true errors, over the figures and the seeds of each case."""
    rows = []
    for name, (title, _, _) in VERIFIED.items():
        if "rows" not in (run := store(f"verify-{name}")):
            continue
        errors = np.abs([row[1] for row in run["rows"]])
        estimates = np.array([row[2] for row in run["rows"]], dtype=float)
        has_estimate = ~np.isnan(estimates)
        covered = f"{np.sum(errors <= 2 * estimates)} of {has_estimate.sum()}"
        if not has_estimate.all():
            covered += f"; {np.sum(~has_estimate)} without"
        typical = f"{100 * np.median(estimates[has_estimate]):.2g}%" if has_estimate.any() else "–"
        rows.append(
            [
                title,
                f"{100 * np.median(errors):.2g}%",
                f"{100 * errors.max():.2g}%",
                typical,
                covered,
                "{1:.0%} ({0:.0%})".format(*run["added"]),
            ]
        )
    return table(
        ["case", "median error", "largest", "median estimate", "within twice the estimate", "added time"], rows
    )


TABLES = [adapted_partitions, adapted_disc, adapted_counts, verified]
