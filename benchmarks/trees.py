"""Other builds of the package, which some cases measure beside this checkout's."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "0bdba2c"  # 1.0.0
FLAGS = {"scalar": "-fno-tree-vectorize -fno-tree-slp-vectorize", "native": "-O3 -march=native"}


@cache
def tree(name: str) -> Path:
    """The folder that holds the package: this "checkout", the "release", or this code compiled with some FLAGS."""
    if name == "checkout":
        return ROOT
    folder = ROOT / "build/benchmark-trees" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    quietly = {"check": True, "capture_output": True, "text": True}
    if name == "release":
        subprocess.run(["git", "archive", "-o", folder / "release.tar", RELEASE, "petsc_pdas"], cwd=ROOT, **quietly)
        subprocess.run(["tar", "xf", "release.tar"], cwd=folder, **quietly)
        return folder
    shutil.copytree(ROOT / "petsc_pdas", folder / "petsc_pdas", ignore=shutil.ignore_patterns("*.so"))
    for file in ("setup.py", "setup.cfg", "README.md"):
        shutil.copy(ROOT / file, folder)
    environment = os.environ | {"CFLAGS": FLAGS[name]}
    subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, env=environment, **quietly)
    return folder
