"""Abaqus input files, as Abaqus, Neper and gmsh write them. meshio drops parts of these, and their node numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError, notify
from ...mesh.clean import Block, clean_mesh
from ...mesh.mesh import Mesh
from ..text.decoding import read_text

_SOLID = r"(?:D?C|AC|COH|EMC|DCC|Q)3D"
_FLAT = r"(?:CPE|CPS|CPEG|CG?AX|DC2D|DCAX|AC2D|COH2D|R3D|S?F?M3D|STRI|DS|S)"
# A pattern for a type's name, and for each count of nodes that the name ends in, the shape and its dimension
_TYPES = {
    _SOLID: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism", 8: "hexahedron",
             20: "hexahedron", 27: "hexahedron"},
    _FLAT: {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    r"(?:T[23]D|DC1D|R2D|RB[23]D)": {2: "line", 3: "line"},
}  # fmt: skip
_DIMENSION = {"line": 1, "triangle": 2, "quadrilateral": 2}
_POINT_TYPES = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "HEATCAP", "DCOUP")
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")


@dataclass
class _Part:
    nodes: list[np.ndarray] = field(default_factory=list)  # rows of number, x, y, z
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)  # a shape, and rows of number and nodes
    sets: dict[str, np.ndarray] = field(default_factory=dict)
    block_sets: dict[str, np.ndarray] = field(default_factory=dict)  # those named on an *Element line


def read_inp(path: Path) -> Mesh:
    parts: dict[str, _Part] = {}
    instances: dict[str, _Part] = {}
    top = current = _Part()
    for keyword, options, body in _sections(path):
        try:
            if keyword == "part":
                current = parts[options["name"].lower()] = _Part()
            elif keyword == "instance":
                current = instances[options["name"]] = _placed(parts[options["part"].lower()], _numbers(body, float))
            elif keyword in ("endpart", "endinstance"):
                current = top
            elif keyword in _GENERATORS and body.strip() or options.get("system", "r").lower() != "r":
                raise InputError(f"{path} moves or makes nodes with *{keyword}: write it from Abaqus/CAE, in full")
            elif keyword == "node" and body.strip():
                current.nodes.append(_nodes(body))
            elif keyword == "element" and body.strip():
                _add_elements(current, options, body, path)
            elif keyword == "elset" and "internal" not in options:
                owners = {name.lower(): part for name, part in instances.items()}
                _add_set(owners.get(options.get("instance", "").lower(), current), options, body)
            elif keyword in ("equation", "tie"):
                notify(f"{path}: its *{keyword} constraints are not used; -periodic joins opposite sides of a box")
        except InputError:
            raise
        except (KeyError, ValueError) as error:
            raise InputError(f"{path} has a *{keyword} section that cannot be read: {error}") from None
    return _assembled(str(path), {"": top} | (instances or parts))


def _sections(path: Path, depth: int = 0) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword in lower case without blanks, its options, and its data lines."""
    pieces = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*\w+[ \t]*=))*.*)$", _text(path, depth))
    for line, body in zip(pieces[1::2], pieces[2::2]):
        keyword, *rest = line.split(",")
        pairs = (option.partition("=") for option in rest)
        options = {name.strip().lower(): value.strip().strip('"') for name, _, value in pairs}
        yield (
            keyword.lower().replace(" ", "").strip(),
            options,
            (_text(path.parent / options["input"], depth + 1) if "input" in options else body),
        )


def _text(path: Path, depth: int) -> str:
    if depth > 10:
        raise InputError(f"the files that {path} includes include each other without end")
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", read_text(path))
    include = r'(?mi)^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=[ \t]*"?([^"\n]*?)"?[ \t]*$'
    return re.sub(include, lambda match: _text(path.parent / match[1], depth + 1), text)


def _numbers(body: str, kind: type) -> np.ndarray:
    return np.array(re.sub("[dD]", "e", body).replace(",", " ").split(), dtype=kind)


def _nodes(body: str) -> np.ndarray:
    body = re.sub(r",(?=[ \t]*,)", ",0", body)
    widths = np.char.count(np.char.strip(np.array(body.split("\n")), ", \t"), ",") + 1
    widths = widths[np.char.strip(np.array(body.split("\n"))) != ""]
    rows = np.zeros((len(widths), max(4, widths.max())))
    rows[np.arange(rows.shape[1]) < widths[:, None]] = _numbers(body, float)
    return rows[:, :4]


def _add_elements(part: _Part, options: dict[str, str], body: str, path: Path) -> None:
    kind = options["type"].upper()
    if kind.startswith(_POINT_TYPES):
        return
    kind = re.sub(r"^B[23]([12]).*", lambda beam: f"T3D{int(beam[1]) + 1}", kind).replace("STRI65", "S6")
    for pattern, shapes in _TYPES.items():
        if (match := re.match(pattern + r"(\d+)", kind)) and int(match[1]) in shapes:
            rows = _numbers(body, np.int64).reshape(-1, 1 + int(match[1]))
            shape = shapes[int(match[1])]
            part.elements.append((shape, rows[:, [0, 1, 3, 2]] if (shape, match[1]) == ("line", "3") else rows))
            if "elset" in options:
                _extend(part.block_sets, options["elset"], rows[:, 0])
            return
    raise InputError(f"{path} has elements of the type {options['type']}, which is not known: use continuum elements")


def _extend(sets: dict[str, np.ndarray], name: str, numbers: np.ndarray) -> None:
    sets[name] = np.r_[sets.get(name, numbers[:0]), numbers]


def _add_set(part: _Part, options: dict[str, str], body: str) -> None:
    if "generate" in options:
        rows = [[*_numbers(line, int), 1] for line in body.splitlines() if line.strip()]
        members = [np.arange(first, last + 1, step) for first, last, step, *_ in rows]
    else:
        word = r'"[^"]*"|[A-Za-z_][^,\s]*'  # the name of another set
        known = {name.lower(): numbers for name, numbers in (part.block_sets | part.sets).items()}
        members = [known[name.strip('"').lower()] for name in re.findall(word, body)]
        members.append(_numbers(re.sub(word, "", body), np.int64))
    _extend(part.sets, options["elset"], np.concatenate([np.zeros(0, dtype=np.int64), *members]))


def _placed(part: _Part, motion: np.ndarray) -> _Part:
    """A copy that is shifted, and then turned about the line through two points."""
    nodes = [block.copy() for block in part.nodes]
    shift, turn = np.pad(motion[:3], (0, 3 - len(motion[:3]))), motion[3:]
    for block in nodes:
        block[:, 1:] += shift
        if len(turn):
            origin, axis = turn[:3], turn[3:6] - turn[:3]
            rotation = Rotation.from_rotvec(np.radians(turn[6]) * axis / np.linalg.norm(axis))
            block[:, 1:] = origin + rotation.apply(block[:, 1:] - origin)
    return _Part(nodes, list(part.elements), dict(part.sets), dict(part.block_sets))


def _assembled(source: str, parts: dict[str, _Part]) -> Mesh:
    """The parts' nodes follow each other. A part without sets is a group by itself."""
    parts = {name: part for name, part in parts.items() if part.nodes or part.elements}
    top = max((_DIMENSION.get(shape, 3) for part in parts.values() for shape, _ in part.elements), default=0)
    tags, points, blocks, offset = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))], [], 0
    for name, part in parts.items():
        nodes = np.concatenate([np.zeros((0, 4)), *part.nodes])
        tags.append(offset + nodes[:, 0].astype(np.int64))
        points.append(nodes[:, 1:])
        solid = [rows[:, 0] for shape, rows in part.elements if _DIMENSION.get(shape, 3) == top]
        numbers = np.concatenate([tags[0], *solid])
        named = np.isin(np.concatenate([tags[0], *part.sets.values()]), numbers).any()
        sets = part.sets if named else part.block_sets or ({name: numbers} if name else {})
        for shape, rows in part.elements:
            order = np.argsort(rows[:, 0])
            ascending, groups = rows[order, 0], {}
            for label, members in sets.items():
                place = np.minimum(np.searchsorted(ascending, members), len(rows) - 1)
                groups[label] = order[place[ascending[place] == members]]
            blocks.append(Block(shape, _DIMENSION.get(shape, 3), offset + rows[:, 1:], groups))
        offset = int(tags[-1].max(initial=offset))
    return clean_mesh(source, np.concatenate(tags), np.concatenate(points), blocks, np.zeros((0, 2), dtype=int))
