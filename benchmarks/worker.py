"""Run one case, described by a JSON file, and keep its latest result in another."""

import json
import os
import sys
import warnings
from pathlib import Path

from petsc_pdas.output.folder import versions

from . import experiments


def main() -> None:
    job, target = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    warnings.simplefilter("ignore", UserWarning)
    for result in getattr(experiments, job["experiment"])(**job["arguments"]):
        if experiments.COMM.rank == 0:
            partial = target.with_suffix(".partial")
            partial.write_text(json.dumps(result | {"versions": versions()}))
            os.replace(partial, target)


if __name__ == "__main__":
    main()
