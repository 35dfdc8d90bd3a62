"""The measurements. Each is a generator of ever more complete results, so a time limit loses little."""

from collections.abc import Iterator

Results = Iterator[dict]
