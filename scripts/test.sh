#!/usr/bin/env bash
# Run the suite in the current folder with the Python that is named: two tests at a time, and then, alone, those
# that repeat it under MPI.
set -euo pipefail
"$1" -m pytest -q -n 2 --dist worksteal --ignore tests/test_parallel.py
"$1" -m pytest -q tests/test_parallel.py
