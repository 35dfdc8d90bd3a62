"""The command line: options to objects, and errors to messages."""

import io
import os
import sys
import warnings

from ... import __version__
from ...errors import InputError
from .arguments import help_text, petsc_arguments, read_command_line


def _share_the_cores() -> None:
    """The cores are for the ranks, or for a lone process's tile kernels. Other libraries' threads only contend."""
    usual = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "BLIS_NUM_THREADS": "1"}
    if any(os.environ.get(name, "1") != "1" for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_NTASKS")):
        usual["OMP_NUM_THREADS"] = "1"
    for name, value in usual.items():
        os.environ.setdefault(name, value)


def main() -> int:
    if {"-help", "--help", "-h", "-version", "--version"} & set(sys.argv[1:]):
        if all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK")):
            print(f"petsc-pdas {__version__}" if {"-version", "--version"} & set(sys.argv) else help_text())
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal's encoding lacks
    _share_the_cores()
    options: dict[str, str | None] | InputError
    with warnings.catch_warnings(record=True) as notes:  # which rank is to print them is not known yet
        try:
            options = read_command_line(sys.argv[1:])
        except InputError as error:
            options = error

    import petsc4py

    petsc4py.init(
        [sys.argv[0], "-no_signal_handler", *([] if isinstance(options, InputError) else petsc_arguments(options))]
    )
    from .run import run

    return run(options, [str(note.message) for note in notes])
