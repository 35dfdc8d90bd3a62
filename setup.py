"""Compile the kernels. Everything else about the package is in setup.cfg.

The flags name no processor, so a build runs on any machine of its architecture; CFLAGS=-march=native ties it to
this one. With PETSC_PDAS_CHECKED=1, every index is checked.
"""

import os
import shlex
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("PETSC_PDAS_CHECKED") == "1"
# -O3 also vectorises the loops over a node's few phases, which makes them slower.
FLAGS = ["-O1" if CHECKED else "-O2", "-fpeel-loops", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
# A memoryview is a large argument, which stops the compiler from inlining a helper by itself. Before Cython 3.3, one
# of its own inline functions is recursive, and this flag is an error.
if not CHECKED:
    FLAGS.append("-DCYTHON_INLINE=inline __attribute__((always_inline))")
FLAGS += shlex.split(os.environ.get("CFLAGS", ""))  # the last flag wins
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}

kernels = [
    Extension(f"petsc_pdas.kernels.{source.stem}", [str(source)], extra_compile_args=FLAGS)
    for source in sorted(Path("petsc_pdas/kernels").glob("*.pyx"))
]
setup(
    ext_modules=cythonize(kernels, build_dir=f"build/cython{'-checked' * CHECKED}", compiler_directives=DIRECTIVES),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 4)}},
)
