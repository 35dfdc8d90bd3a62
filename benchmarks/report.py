"""From stored results to the tables and plots of the docs."""

from inspect import getdoc
from pathlib import Path

from .plan import Plan, key
from .tables import answers, hosts, metals, paper, polycrystal, resolution, scaling, speed, studies
from .tables.excerpts import for_the_docs
from .tables.markdown import Store, fill
from .tables.paper import draw_histories
from .trees import ROOT


def write_report(plan: Plan, store: Store, folder: Path) -> None:
    """Write every table to one report, with its generator's docstring as the caption, and draw the plots in
    ``folder``. Unless the plan is the quick one, also rewrite the tables of the pages in ``folder``."""
    tables = {}
    captions = {}
    for make in (
        make
        for part in (speed, polycrystal, scaling, paper, answers, studies, hosts, resolution, metals)
        for make in part.TABLES
    ):
        captions[make.__name__] = getdoc(make)
        try:
            tables[make.__name__] = make(plan, store)
        except (KeyError, IndexError, ValueError):
            print(f"The table '{make.__name__}' is left as it was: some of its cases have no result.")
    titles = {"N = {phases}, ε = {epsilon}".format(**options): key(options) for options in plan.histories}
    draw_histories(store, titles, folder / "images/mesh4-histories.png")
    draw_histories(store, {name: name for name in plan.scenarios}, folder / "images/scenario-histories.png")
    studies.draw_sizes(store, folder / "images/sizes.png")
    polycrystal.draw_errors(plan, store, folder / "images/error-against-time.png")
    for name in ("against_the_release", "commands_against_the_release", "null_space"):
        print(tables.get(name, ""), end="\n\n")
    report = folder / "report.md" if plan.quick else ROOT / "build/benchmark-report.md"
    report.parent.mkdir(parents=True, exist_ok=True)
    blocks = (block for name, text in tables.items() for block in (f"## {name}", captions[name], text) if block)
    report.write_text("\n\n".join(blocks) + "\n")
    print(f"All tables are in {report}.")
    if not plan.quick:
        excerpts = {name: for_the_docs(name, text) for name, text in tables.items()}
        for page in folder.rglob("*.md"):
            fill(page, excerpts)
        print(f"The tables in {folder} are up to date.")
