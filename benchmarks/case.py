"""One measurement, as the plan describes it and the store runs it."""

from dataclasses import dataclass, field


@dataclass
class Case:
    name: str
    experiment: str  # "module.function" in experiments/
    arguments: dict
    ranks: int = 1
    limit: float = 3600  # seconds of wall time
    tree: str = "checkout"  # see trees.py
    environment: dict[str, str] = field(default_factory=dict)  # on top of the store's, which has one thread
