"""Every command and program in the README and the how-to pages, in its page's order and at a small size."""

import os
import re
import shlex

import numpy as np
import pytest
import tifffile
from launch import ROOT, python
from PIL import Image
from scipy.spatial import cKDTree

PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/how-to/*.md"))]
AT_MOST = {"mesh_nodes": 21, "phases": 6, "tries": 2, "lloyd": 2, "interface_cells": 4}


def small(text):
    for name, most in AT_MOST.items():
        text = re.sub(rf"(\b{name}[ =])(\d+)", lambda found, most=most: f"{found[1]}{min(int(found[2]), most)}", text)
    return re.sub(r"-steady\b", "-steady -steady_tol 1e-2", re.sub(r"-steady_tol \S+", "", text))


def cells(count, *shape):
    seeds = np.random.default_rng(0).random((count, len(shape))) * shape
    return cKDTree(seeds).query(np.moveaxis(np.indices(shape), 0, -1))[1].astype(np.uint8)


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_as_it_is_written(page, tmp_path):
    Image.fromarray(cells(20, 64, 64)[..., None] * np.uint8([12, 5, 1])).save(tmp_path / "grains.png")
    tifffile.imwrite(tmp_path / "scan.tif", cells(3, 16, 16, 16))
    for name in ("examples", "meshes"):
        os.symlink(ROOT / name, tmp_path / name)
    printed = []
    for language, block in re.findall(r"(?s)```(sh|python)\n(.*?)```", (ROOT / page).read_text()):
        if language == "python":
            printed.append(python("-c", small(block), cwd=tmp_path).stdout)
            continue
        for line in small(block).replace("\\\n", "").splitlines():
            words, ranks = shlex.split(line, comments=True), 1
            if words[0] == "mpiexec":
                words, ranks = words[3:], int(words[2])
            if words[0] != "make":
                program = {"petsc-pdas": ["-m", "petsc_pdas"], "python": []}[words[0]]
                printed.append(python(*program, *words[1:], ranks=ranks, cwd=tmp_path).stdout)
    assert len(printed) >= 2
    for text in printed:
        assert re.search(r"\d", text) and not re.search(r"\bnan\b|DIVERGED|not converged", text), text


def test_links_lead_somewhere():
    def anchors(path):
        titles = re.findall(r"(?m)^#+ (.*)", path.read_text())
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        for name, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', page.read_text()):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {name}#{anchor}"
