"""N-phase Allen-Cahn problems with an obstacle potential and conserved volumes, on PETSc.

The public names load on first use, so importing the package neither initialises PETSc nor loads gmsh.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import explain_failed_import

if TYPE_CHECKING:  # Editors and type checkers read these imports.
    from .app.loaded_run import load as load
    from .app.simulation import Simulation as Simulation
    from .errors import InputError as InputError
    from .errors import SolveError as SolveError
    from .host.simplex_qp import SimplexQP as SimplexQP
    from .host.snes import PDAS as PDAS
    from .pc.hints import attach as attach
    from .pc.nullspace import NullSpace as NullSpace
    from .pc.p1 import P1 as P1
    from .pc.p2 import P2 as P2
    from .pc.p3 import P3 as P3

__version__ = "1.3.0"

_MODULES = {
    "P1": "pc.p1",
    "P2": "pc.p2",
    "P3": "pc.p3",
    "NullSpace": "pc.nullspace",
    "attach": "pc.hints",
    "SimplexQP": "host.simplex_qp",
    "PDAS": "host.snes",
    "Simulation": "app.simulation",
    "load": "app.loaded_run",
    "InputError": "errors",
    "SolveError": "errors",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    """Import the module of a public name, and return that name's object."""
    if name not in _MODULES:
        raise AttributeError(f"petsc_pdas has no '{name}'; it offers {', '.join(_MODULES)}")
    try:
        module = import_module(f"{__name__}.{_MODULES[name]}")
    except ImportError as error:
        error.msg = explain_failed_import(error)
        raise
    return getattr(module, name)


def __dir__() -> list[str]:
    """List the public names."""
    return [*__all__, "__version__"]
