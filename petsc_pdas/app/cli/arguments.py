"""Read and check the command line, before PETSc starts."""

import difflib
import re
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

from ...errors import InputError
from ...io.text.decoding import read_text
from ...options import AXES, FLAG, OPTIONS, RESOLUTION, find_closest_name, parse_options, unknown_option_error

Arguments = dict[str, str | None]  # each option's text by its name, or None for a bare flag

_MAX_OPTIONS_FILES = 20
_MAX_TYPING_SLIPS = 2  # letters that were added or left out
_USAGE_WIDTH = 30  # of the help's first column

_COMMAND_LINE_ONLY = ("plot", "frame", "pdas_monitor")
_PETSC_HELP = {
    "pdas_monitor": "print the solver's counts, for the steps and at the end [false]",
    "ksp_rtol X": "tolerance of every linear solve [as the active set needs; paper: 1e-10]",
    "ksp_type, -pc_type, ...": "solve the assembled saddle-point system this way [projected CG; paper: gmres]",
    "pc_python_type TYPE": "petsc_pdas.P1, .P2, .P3 or .NullSpace [petsc_pdas.P3]",
    "pdas_amg_cycles N": "AMG V-cycles for the block K [3]",
    "pdas_k_pc_type TYPE": "the solver for K, such as cholesky [hypre if present, else gamg]",
    "options_file FILE": "read more options from a file",
    "ksp_view, -ksp_monitor, -log_view": "as in any PETSc program",
}

# An option that starts with one of these is passed on to PETSc, whether it is known here or not.
_PETSC_FAMILIES = (
    "ksp_", "pc_", "pdas_k_", "pdas_z_", "pdas_lsc_", "fieldsplit_", "mat_", "vec_", "mg_", "sub_", "redundant_",
    "log_", "options_", "malloc", "memory_", "info", "on_error_", "fp_trap", "start_in_debugger", "viewer_",
    "no_signal_handler", "matmatmult_", "matptap_", "sf_", "citations", "objects_dump", "use_gpu_aware_mpi",
)  # fmt: skip

# Misspellings are compared with the well-known options. Each solver has these, behind its own prefix.
_SOLVER_OPTIONS = """ksp_type ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_min_it ksp_monitor ksp_monitor_true_residual
    ksp_monitor_short ksp_view ksp_view_mat ksp_view_pmat ksp_view_rhs ksp_view_pre ksp_view_solution
    ksp_converged_reason ksp_gmres_restart ksp_pc_side ksp_norm_type ksp_error_if_not_converged pc_type
    pc_python_type pc_factor_mat_solver_type pc_factor_mat_ordering_type pc_factor_shift_type pc_factor_levels
    pc_factor_fill pc_fieldsplit_type pc_fieldsplit_detect_saddle_point pc_fieldsplit_schur_fact_type
    pc_fieldsplit_schur_precondition pc_hypre_type pc_sor_omega pc_sor_its pc_mg_type pc_gamg_type pc_asm_type
    pc_gasm_type pc_sor_lits""".split()
_SOLVER_PREFIXES = ("", "pdas_k_", "pdas_z_", "pdas_lsc_")
KNOWN_OPTIONS = [
    *OPTIONS,
    *(prefix + name for prefix in _SOLVER_PREFIXES for name in _SOLVER_OPTIONS),
    "pdas_amg_cycles",
    "options_file",
    "options_left",
    "options_view",
    "log_view",
    "memory_view",
    "help",
    "version",
    *_COMMAND_LINE_ONLY,
]

# This matches an escaped character, text in double quotes, or text in single quotes at the start of a word or a value.
# The group that has matched holds the text itself.
_QUOTED = r"""\\(.)|"([^"\n]*)"|(?<![^\s=,])'([^'\n]*)'"""
_COMMENT_OR_WORD = rf"#.*|(?:{_QUOTED}|\S)+"


def format_help() -> str:
    """Return the text that ``-help`` prints."""
    lines = [
        "petsc-pdas: N-phase Allen-Cahn flow with an obstacle potential and conserved volumes",
        "",
        "usage: [mpiexec -n RANKS] petsc-pdas [-name value ...]          defaults are in [brackets]",
        "       petsc-pdas -plot DIR [-animate] [-stl] [-export FILE]    draw an existing run again",
        "       petsc-pdas -plot DIR -frame STEP [...]                   the same for an earlier frame",
        "",
        "A table's columns and units can be named after its file, as in log.csv:time=1:min,temperature=TC1:C",
    ]
    for section, names in groupby(OPTIONS, lambda name: OPTIONS[name]["section"]):
        entries = {}
        for name in names:
            metadata = OPTIONS[name]
            entries[f"{name} {metadata['kind'].placeholder}"] = f"{metadata['meaning']} [{metadata['shown']}]"
        if section == "Solver":
            entries |= _PETSC_HELP

        lines += ["", section]
        lines += [_format_help_entry(usage, meaning) for usage, meaning in entries.items()]
    return "\n".join(lines)


def _format_help_entry(usage: str, meaning: str) -> str:
    """Return the two side by side, or on two lines if the usage is too long for its column."""
    if len(usage) <= _USAGE_WIDTH:
        return f"  -{usage:<{_USAGE_WIDTH}} {meaning}"
    indent = " " * (_USAGE_WIDTH + 4)
    return f"  -{usage}\n{indent}{meaning}"


def _split_words(text: str) -> list[str]:
    """Split an options file into words, much as a shell would.

    But # starts a comment, and an apostrophe a quotation, only at the start of a word or a value: both occur in names.
    """
    joined_lines = text.replace("\\\n", " ")
    tokens = (match[0] for match in re.finditer(_COMMENT_OR_WORD, joined_lines))
    words = (token for token in tokens if not token.startswith("#"))
    return [re.sub(_QUOTED, lambda match: match[match.lastindex or 0], word) for word in words]


def read_command_line(words: list[str]) -> Arguments:
    """Return the options in these words and in any options file. Raise if one is unknown, or lacks its value."""
    options = _include_options_files(parse_options(words))
    for name, value in options.items():
        if name not in KNOWN_OPTIONS and not name.startswith(_PETSC_FAMILIES):
            raise unknown_option_error(name, KNOWN_OPTIONS)
        if value is None and _needs_value(name):
            raise InputError(f"-{name} needs a value")
    if "frame" in options:
        _check_frame(options)
    return options


def _check_frame(options: Arguments) -> None:
    if "plot" not in options:
        raise InputError("-frame chooses a frame of the run that -plot names, which is not given")
    if not str(options["frame"]).isdecimal():
        raise InputError(f"-frame must be the step of a frame, a whole number, not '{options['frame']}'")


def _include_options_files(options: Arguments) -> Arguments:
    """Replace ``-options_file`` by the options in that file, which may name another. Those already given win."""
    for _ in range(_MAX_OPTIONS_FILES):
        if "options_file" not in options:
            return options
        path = Path(options.pop("options_file") or "")
        try:
            options = parse_options(_split_words(read_text(path))) | options
        except ValueError as error:
            raise InputError(f"-options_file: {error}") from None
    raise InputError("the options files include each other without end")


def _needs_value(name: str) -> bool:
    if name in OPTIONS:
        return OPTIONS[name]["kind"] not in (FLAG, AXES, RESOLUTION)
    return name in ("plot", "frame")


def select_petsc_arguments(options: Arguments) -> list[str]:
    """Return the options that are for PETSc, as the words of a command line."""
    words = []
    for name, value in options.items():
        if name in OPTIONS or name in _COMMAND_LINE_ONLY:
            continue
        words.append(f"-{name}")
        if value is not None:
            words.append(value)
    return words


def check_spelling(unread_names: Iterable[str]) -> None:
    """Raise if a PETSc option that nothing has read is only a slip of the finger from a well-known one."""
    for name in unread_names:
        if name in KNOWN_OPTIONS:
            continue
        match = find_closest_name(name, KNOWN_OPTIONS)
        if match and _count_differing_letters(name, match) <= _MAX_TYPING_SLIPS:
            raise unknown_option_error(name, KNOWN_OPTIONS)


def _count_differing_letters(first: str, second: str) -> int:
    """Return how many letters must be deleted or inserted to turn one word into the other."""
    differences = [line for line in difflib.ndiff(list(first), list(second)) if not line.startswith(" ")]
    return len(differences)
