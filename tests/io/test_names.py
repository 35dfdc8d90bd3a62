"""Tables with a row for each node, and phases that are matched by name."""

import numpy as np
import pytest
from launch import run, start

from petsc_pdas import InputError, Simulation

GRID = {"mesh_nodes": 2, "epsilon": 1.0}
FRACTIONS = np.array([[0.25, 0.25, 0.5], [1, 0, 0], [0, 1, 0], [0.1, 0.2, 0.7]])  # of water, oil and air
ROWS = [",".join(map(str, row)) for row in FRACTIONS]


def saved(tmp_path, *lines):
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    return tmp_path / "a.csv"


@pytest.mark.parametrize("header", ["water,oil,air", "# water oil air", "Water,OIL,air"])
def test_columns_are_matched_with_the_names(header, tmp_path):
    simulation = start(**GRID, initial=saved(tmp_path, header, *ROWS), names="air,water,oil")
    np.testing.assert_allclose(simulation.u, FRACTIONS[:, [2, 0, 1]])


def test_other_names_rename_with_a_word(tmp_path):
    with pytest.warns(UserWarning, match="water as gas"):
        simulation = start(**GRID, initial=saved(tmp_path, "water,oil,air", *ROWS), names="air,gas,oil")
    np.testing.assert_allclose(simulation.u, FRACTIONS[:, [2, 0, 1]])


@pytest.mark.parametrize(
    "lines",
    [
        ["water", "oil", "oil", "air"],
        ["phase", "water", "oil", "oil", "air"],
        ["A report", '""', "phase", "water", "oil", "oil", "air"],
        ["phase,node", "air,40", "water,1", "oil,2", "oil,3"],
        ["y,x,phase", "1,1,air", "0.001,0,water", "1,0,oil", "0,0.999,oil"],
        ["phase,note", "water,checked", "oil,", "oil,checked", "air,checked"],
        [",phase", "0,water", "1,oil", "2,oil", "3,air"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds no numbers")
def test_words_land_on_their_nodes_and_phases(lines, tmp_path):
    simulation = start(**GRID, initial=saved(tmp_path, *lines), names="water,oil,air")
    assert simulation.u.argmax(axis=1).tolist() == [0, 1, 1, 2]


def test_spellings_of_one_name_are_one_phase(tmp_path):
    with pytest.warns(UserWarning, match="several ways"):
        simulation = start(**GRID, initial=saved(tmp_path, "\u00e9tain", "E\u0301TAIN", "air", "\u00e9tain"))
    assert (simulation.names, simulation.u.argmax(axis=1).tolist()) == (["air", "\u00e9tain"], [1, 1, 0, 1])


def test_a_table_from_pandas(tmp_path):
    table = saved(tmp_path, ",0,1,2", *(f"{k},{row}" for k, row in enumerate(ROWS)))
    np.testing.assert_allclose(start(**GRID, initial=table).u, FRACTIONS)


def test_rounded_fractions_are_scaled_and_wrong_ones_refused(tmp_path):
    with pytest.warns(UserWarning, match="rounded"):
        np.testing.assert_allclose(start(**GRID, initial=saved(tmp_path, "0.333,0.333,0.333", *ROWS[1:])).u[0], 1 / 3)
    with pytest.raises(InputError, match="do not sum to 1"):
        start(**GRID, initial=saved(tmp_path, "0.333,0.333,0.323", *ROWS[1:]))


def test_coordinates_must_be_the_nodes(tmp_path):
    with pytest.raises(InputError, match="no row is at"):
        start(**GRID, initial=saved(tmp_path, "x,y,grain", "0,0,1", "1,0,1", "0,1,2", "2,2,2"))


@pytest.mark.parametrize("lines", [["# air oil water", "0 0 0.3"], ["phase,f", "oil,0", "water,0.3"], ["0,3;water"]])
def test_forces_go_to_the_named_phases(lines, tmp_path):
    options = GRID | {"names": "water,oil,air", "conserve_mass": False, "max_steps": 1}
    with Simulation(**options, force=saved(tmp_path, *lines)) as simulation:
        np.testing.assert_array_equal(simulation.run().u, run(**options, force=[0.3, 0, 0]).u)


def test_a_slip_in_the_first_tension_is_no_header(tmp_path):
    with pytest.raises(InputError, match=r"'0.9\*' is not a number"):
        start(**GRID, names="a,b,c", tensions=saved(tmp_path, "a,b,0.9*", "a,c,1.25"))
