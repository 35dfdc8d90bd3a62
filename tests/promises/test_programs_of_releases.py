"""Each release's programs give that release's own results and files.

Where a later release already gave others, those must stay, since programs were written against that release too.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import ENVIRONMENT
from programs import PROGRAMS, results_of

# The release warned that this program's front was too fast. tests/flow/test_cold_work.py checks its right speed.
CORRECTED = {("1.2.0", "nuclei"): ("energy", "mixing", "interface_measure", "physical_time", "recrystallised_fraction")}


def agree(found, expected):
    if isinstance(expected, dict):  # new options may appear
        return all(name in found and agree(found[name], value) for name, value in expected.items())
    if found is None or np.shape(found) != np.shape(expected):
        return found == expected
    if np.asarray(expected).dtype.kind != "f":
        return found == expected
    return np.allclose(found, expected, rtol=0, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("release, name", [(release, name) for release in PROGRAMS for name in PROGRAMS[release]])
def test_a_program_keeps_its_results(release, name, tmp_path):
    recorded = json.loads(Path(__file__).with_name(f"{release}.json").read_text())[name]
    expected, found = recorded["own"] | recorded["changed"], results_of(PROGRAMS[release][name], tmp_path, ENVIRONMENT)
    expected = {key: value for key, value in expected.items() if not key.endswith(CORRECTED.get((release, name), ()))}
    if fields := expected.get("fields.xdmf fields"):  # readers find these by name, so a release may add others
        found["fields.xdmf fields"] = " ".join(
            name for name in found["fields.xdmf fields"].split() if name in fields.split()
        )
    assert {key: (found.get(key), value) for key, value in expected.items() if not agree(found.get(key), value)} == {}
