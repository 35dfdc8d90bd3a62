"""Markdown tables, and the marked places in a page where they go."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

Store = Callable[[str], dict]  # a case's result; empty if it has none


def table(header: Sequence[str], rows: Iterable[Sequence]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def fill(page: Path, tables: dict[str, str]) -> None:
    """Replace what stands between ``<!-- table: NAME -->`` and ``<!-- end -->``."""

    def filled(match: re.Match) -> str:
        return f"<!-- table: {match[1]} -->\n{tables[match[1]]}\n<!-- end -->" if match[1] in tables else match[0]

    page.write_text(re.sub(r"(?s)<!-- table: (\S+) -->.*?<!-- end -->", filled, page.read_text()))
