"""Run the benchmarks, each case in a process of its own, and write their tables.

quick   a few minutes on small meshes; the tables go beside the results
full    everything, in about two hours; it resumes, and rewrites the tables in docs/
report  only rewrite those tables, from the stored results
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .cases import Case, Plan

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def hardware() -> dict:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": os.cpu_count(),
        "gigabytes": round(memory / 1e9),
    }


class Store:
    """One JSON file for each case that has ended."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def __call__(self, name: str) -> dict:
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def run(self, case: Case) -> None:
        if self(case.name).get("status") in ("finished", "time limit"):
            return
        with tempfile.TemporaryDirectory() as scratch:
            job, output = Path(scratch, "job.json"), Path(scratch, "result.json")
            job.write_text(json.dumps(vars(case)))
            words = ["mpiexec", "-n", str(case.ranks)] * (case.ranks > 1) + [
                sys.executable,
                "-m",
                "benchmarks.worker",
                job,
                output,
            ]
            began = time.perf_counter()
            with subprocess.Popen(words, cwd=ROOT, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as process:
                try:
                    errors = process.communicate(timeout=case.limit)[1]
                    status = "failed" if process.returncode else "finished"
                except subprocess.TimeoutExpired:
                    process.terminate()
                    errors, status = "", "time limit"
            result = json.loads(output.read_text()) if output.exists() else {}
        print(f"{case.name}: {status} in {time.perf_counter() - began:.0f} s", flush=True)
        if status == "failed":
            print(errors[-1500:], file=sys.stderr)
        shown = {name: value for name, value in case.arguments.items() if name not in ("taus", "path", "folder")}
        about = {"status": status, "case": vars(case) | {"arguments": shown}, "hardware": hardware()}
        (self.folder / f"{case.name}.json").write_text(json.dumps(about | result) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("mode", choices=["quick", "full", "report"])
    parser.add_argument("--only", default="", metavar="REGEX", help="run only the cases whose name matches")
    parser.add_argument("--fresh", action="store_true", help="drop the stored results of those cases first")
    arguments = parser.parse_args()
    quick = arguments.mode == "quick"
    plan, store = Plan(quick), Store(ROOT / "benchmarks/results" / ("quick" if quick else "full"))
    chosen = re.compile(arguments.only).search

    if arguments.mode != "report":
        for path in store.folder.glob("*.json"):
            if (arguments.fresh or quick) and chosen(path.stem):
                path.unlink()
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            list(pool.map(store.run, (case for case in plan.counted() if chosen(case.name))))
        systems = ROOT / "build/benchmark-systems" / arguments.mode
        for case in plan.timed(store, systems):
            if chosen(case.name):
                store.run(case)
        if not arguments.only:
            shutil.rmtree(systems, ignore_errors=True)

    from .report import write_report

    write_report(plan, store, store.folder if quick else ROOT / "docs")


if __name__ == "__main__":
    main()
