"""The tables of times, ratios and memory."""

import numpy as np

from .cases import REPEATS, STOCK, SYSTEM_STEPS, Plan, key, slug
from .markdown import table
from .paper_tables import Store

WHOLE_RUN_PEERS = (*STOCK, "vinewtonrsls")


def _default(store: Store, options: dict, ranks: int = 1) -> dict:
    """The median of the repeated runs."""
    runs = [run for turn in range(REPEATS) if (run := store(f"headline-{key(options)}-{ranks}rank-{turn}"))]
    return sorted(runs, key=lambda run: sum(run["seconds"]))[len(runs) // 2]


def _against(result: dict, default: dict) -> float:
    """A run's time over the default method's, on the steps that it finished."""
    return sum(result["seconds"]) / sum(default["seconds"][: len(result["seconds"])])


def _best_stock(store: Store, options: dict) -> float:
    runs = [store(f"stock-{key(options)}-{slug(solver)}") for solver in WHOLE_RUN_PEERS]
    return min(_against(run, _default(store, options)) for run in runs if run.get("status") == "finished")


def _cold(store: Store, options: dict, step: int, solver: str) -> dict:
    return store(f"system-{key(options)}-{step}-{slug(solver)}")


def _per_unknown(result: dict) -> float:
    return 1e6 * sum(result["seconds"]) / result["unknowns"]


def _paper_ratios(plan: Plan, store: Store) -> dict[str, float]:
    """For each case of Tables 1 to 3, the paper's method's time over the default's, on the same steps."""
    cases = {key(options): options for options in (*plan.table_1, *plan.table_2, *plan.table_3)}
    return {
        name: _against(store(f"paper-{name}"), store(f"default-{name}") or _default(store, options))
        for name, options in cases.items()
    }


def machine(plan: Plan, store: Store) -> str:
    result = store("sphere")
    versions = ", ".join(f"{name} {version}" for name, version in result["versions"].items())
    return (
        "Measured on {cores} cores of an {cpu} with {gigabytes} GB, ".format(**result["hardware"]) + f"with {versions}."
    )


def targets(plan: Plan, store: Store) -> str:
    def row(what: str, goal: str, values: list[float], met: bool, unit: str = "×") -> list[str]:
        return [
            what,
            goal,
            ", ".join(f"{value:.3g}{unit}" for value in values),
            "met" if met else "**missed**",
        ]

    cases = plan.headline.values()
    paper = [_against(store(f"paper-{key(o)}"), _default(store, o)) for o in cases]
    stock = [_best_stock(store, o) for o in cases]
    cold = [
        min(_cold(store, o, step, s).get("best", np.inf) for s in STOCK) / _cold(store, o, step, "NullSpace")["best"]
        for o in cases
        for step in SYSTEM_STEPS
    ]
    ranks = [_against(_default(store, o), _default(store, o, 2)) for o in cases]
    ratios = _paper_ratios(plan, store)
    solves = [run["solves"] for level in (1, 2, 3, 4) if (run := store(f"refined-{level}"))]
    size = [_per_unknown(store(f"size-{name}")) / _per_unknown(store("size-small")) for name in ("large", "tiled")]
    few, many, memory = store("phases-few"), store("phases-many"), store("sphere")["gigabytes"]
    phases = [
        _per_unknown(many) / _per_unknown(few),
        many["gigabytes"] / few["gigabytes"],
        many["krylov"] / few["krylov"],
    ]
    runs = [store(f"steady-{name}") for name in ("bubble", "junction", "foam")]
    steady = [run["stepping"]["seconds"] / run["steady"]["seconds"] for run in runs]
    rows = [
        row("whole run, against the paper's method (2D, 3D)", "15×", paper, min(paper) >= 15),
        row("whole run, against the best stock PETSc set-up (2D, 3D)", "30×", stock, min(stock) >= 30),
        row("one cold solve, `NullSpace` against the best stock PC (four systems)", "5×", cold, min(cold) >= 5),
        row(
            f"the least gain on the paper's method in the {len(ratios)} cases of Tables 1–3",
            "1×",
            [min(ratios.values())],
            min(ratios.values()) >= 1,
        ),
        row("two ranks against one (2D, 3D)", "1.5×", ranks, min(ranks) >= 1.5),
        row(
            "growth of solves per step, coarsest mesh to finest",
            "at most 2×",
            [solves[-1] / solves[0]],
            solves[-1] <= 2 * solves[0],
        ),
        row(
            "growth of time per unknown over 10× the nodes (same grains, 10× the grains)",
            "at most 1.5×",
            size,
            max(size) <= 1.5,
        ),
        row("memory of the nine-phase sphere on two ranks", "6 GB", [memory], memory < 6, " GB"),
        row("many phases against 8: time per unknown", "at most 2×", phases[:1], phases[0] <= 2),
        row(
            "many phases against 8: peak memory",
            "at most 2×, and 1.5 GB",
            phases[1:2],
            phases[1] <= 2 and many["gigabytes"] < 1.5,
        ),
        row("many phases against 8: Krylov iterations per solve", "at most 1.5×", phases[2:], phases[2] <= 1.5),
        row("`-steady` against time stepping (bubble, junction, foam)", "5×", steady, min(steady) >= 5),
    ]
    return table(["what", "target", "measured", ""], rows)


def whole_runs(plan: Plan, store: Store) -> str:
    rows = []
    for title, options in plan.headline.items():
        default = _default(store, options)
        runs = {
            "default": default,
            "default, two ranks": _default(store, options, 2),
            "paper's method": store(f"paper-{key(options)}"),
        }
        for solver, run in (runs | {s: store(f"stock-{key(options)}-{slug(s)}") for s in WHOLE_RUN_PEERS}).items():
            if "seconds" not in run:
                rows.append([title, solver, f"0 of {default['steps']}", run["status"], "", "", ""])
                continue
            checks = [f"{run[name]:.0e}" if run.get(name) is not None else "" for name in ("kkt", "difference")]
            steps = f"{len(run['seconds'])} of {run['steps']}"
            rows.append([title, solver, steps, f"{sum(run['seconds']):.1f}", f"{_against(run, default):.3g}", *checks])
    return table(["case", "solver", "steps done", "seconds", "× default", "KKT residual", "difference"], rows)


def cold_solves(plan: Plan, store: Store) -> str:
    systems = [(title, options, step) for title, options in plan.headline.items() for step in SYSTEM_STEPS]

    def cell(result: dict) -> str:
        if "best" in result:
            return f"{result['best']:.3g} ({result['iterations']})"
        return f"over {result['case']['limit']}" if result["status"] == "time limit" else result["status"]

    header = [f"{title}, {_cold(store, options, step, 'P3')['rows']:,} rows" for title, options, step in systems]
    rows = [
        [s, *(cell(_cold(store, options, step, s)) for _, options, step in systems)]
        for s in ("NullSpace", "P3", *STOCK)
    ]
    return table(["solver", *header], rows)


def profile(plan: Plan, store: Store) -> str:
    rows = []
    for title, options in plan.headline.items():
        default, products = _default(store, options), store(f"products-{key(options)}")
        seconds, stages = sum(default["seconds"]), products["stages"]
        shares = [f"{time / sum(stages.values()):.0%}" for time in stages.values()]
        krylov = f"{default['solves'] * default['krylov']:.0f}"
        rows.append([title, f"{seconds / products['product_seconds']:.0f}", krylov, *shares])
    return table(
        [
            "case",
            "products' worth per step",
            "CG iterations per step",
            "CG",
            "sweeps",
            "band",
            "KKT check",
            "multipliers",
        ],
        rows,
    )


def refinement(plan: Plan, store: Store) -> str:
    runs = [(level, run) for level in (1, 2, 3, 4) if (run := store(f"refined-{level}"))]
    rows = [
        [level, f"{run['nodes']:,}", *(f"{run[name]:.1f}" for name in ("active_sets", "solves", "krylov"))]
        for level, run in runs
    ]
    return table(["Mesh", "nodes", "active sets per step", "solves per step", "CG iterations per solve"], rows)


def sizes(plan: Plan, store: Store) -> str:
    rows = []
    for name in ("size-small", "size-large", "size-tiled", "phases-few", "phases-many", "sphere", "foam"):
        if run := store(name):
            options, steps = run["case"]["arguments"]["options"], len(run["seconds"])
            about = [
                name,
                f"{run['nodes']:,}",
                options.get("phases", 9),
                run["case"]["ranks"],
                steps,
                f"{run['unknowns'] // steps:,}",
            ]
            rows.append(
                [
                    *about,
                    f"{_per_unknown(run):.2f}",
                    f"{run['krylov']:.1f}",
                    f"{run['wall']:.0f}",
                    f"{run['gigabytes']:.2f}",
                ]
            )
    header = [
        "case",
        "nodes",
        "N",
        "ranks",
        "steps",
        "unknowns",
        "µs per step and unknown",
        "CG per solve",
        "whole run (s)",
        "GB",
    ]
    return table(header, rows)


def ranks(plan: Plan, store: Store) -> str:
    runs = [(count, run) for count in (2, 4, 8, 16) if (run := store(f"ranks-{count}"))]
    names = ("solves", "krylov", "reductions", "imbalance_fixed", "imbalance")
    header = [
        "ranks",
        "solves per step",
        "CG per solve",
        "reductions per iteration",
        "imbalance, fixed cuts",
        "imbalance",
    ]
    return table(header, [[count, *(f"{run[name]:.2f}" for name in names)] for count, run in runs])


def steady_states(plan: Plan, store: Store) -> str:
    rows = []
    for name in ("bubble", "junction", "foam"):
        run = store(f"steady-{name}")
        rows.append(
            [
                name,
                *(
                    text.format(**run[way])
                    for way in ("steady", "stepping")
                    for text in ("{steps}", "{seconds:.1f}", "{energy:.5f}")
                ),
            ]
        )
    return table(["case", "`-steady`: iterations", "seconds", "energy", "stepping: steps", "seconds", "energy"], rows)


TABLES = [machine, targets, whole_runs, cold_solves, profile, refinement, sizes, ranks, steady_states]
