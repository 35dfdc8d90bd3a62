"""The steps on which a host code's routes are compared."""

from collections.abc import Iterator

from .case import Case

# title -> the dimension, the nodes along a side, and the phases
HOST_STEPS = {"257², N = 6": (2, 257, 6), "257², N = 24": (2, 257, 24), "33³, N = 6": (3, 33, 6)}


def host_case(title: str) -> str:
    return "hosts-{}d-{}-{}".format(*HOST_STEPS[title])


def host_cases(quick: bool) -> Iterator[Case]:
    for title, (dim, nodes, phases) in HOST_STEPS.items():
        size = {"dim": dim, "nodes": nodes // 2 + 1 if quick else nodes, "phases": phases, "steps": 3 if quick else 15}
        yield Case(host_case(title), "hosts.routes", size)
