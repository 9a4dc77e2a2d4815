"""An override changes only what it names."""

import pytest
import tomli_w
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st

import hpcocp

SIDES = ("left", "right", "bottom", "top")
AIR = {"coefficient": 10, "ambient": 293}
CASE = {
    "mesh": {"shape": "rectangle", "cells": 2},
    "define": {"wanted": 1},
    "regions": {"west": "x < 0.5", "east": "x > 0.5"},
    "control": {
        "amplitudes": {"heater1": {"on": "west", "lower": 0, "upper": 9}},
        "budgets": {"power": {"upper": 5}},
    },
    "cost": {"tracking": "l2", "target": "wanted", "terms": {"overheat": {"upper": 4, "weight": 10}}},
}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("overrides") / "case.toml"

    def loaded(overrides, **sections):
        path.write_text(tomli_w.dumps(CASE | sections))
        return hpcocp.load_problem(path, overrides)

    return loaded


def walls(problem):
    """By side: the Dirichlet value, or g, h and the ambient."""
    state, found = problem.state, {}
    for side in SIDES:
        (label,) = problem.mesh.boundaries.named[side]
        held = label in state.dirichlet_boundary.labels
        data = (state.dirichlet,) if held else (state.neumann, state.operator.robin, state.ambient)
        found[side] = tuple(datum.values[label].value for datum in data)
    return found


COOLED = [{"robin": AIR}, {"robin": {"default": AIR}}, {"robin": {"all": AIR}}]
COOLED += [{"robin": {"top": {"coefficient": 3, "ambient": 280}, "default": AIR}}]


@given(st.sampled_from(COOLED), st.sampled_from([*SIDES]), st.sampled_from(list(AIR)), st.integers(1, 99))
def test_one_number_of_one_wall(load, state, side, key, value):
    expected = walls(load({}, state=state))
    _, coefficient, ambient = expected[side]
    expected[side] = (0, value, ambient) if key == "coefficient" else (0, coefficient, value)
    problem = load({f"state.robin.{side}.{key}": value}, state=state)
    assert walls(problem) == expected
    assert walls(hpcocp.build_problem(problem.case)) == expected


@pytest.mark.parametrize(
    ("overrides", "top"),
    [
        ({"state.dirichlet.top": "x*(1 - x)*0"}, (0,)),
        ({"state.neumann.top": 2}, (2, 0, 0)),
        ({"state.robin.top": AIR}, (0, 10, 293)),
        ({"state.robin.top.coefficient": 5, "state.robin.top.ambient": 7}, (0, 5, 7)),
    ],
)
def test_the_other_walls_keep_their_default(load, overrides, top):
    assert walls(load(overrides)) == dict.fromkeys(SIDES, (0,)) | {"top": top}


@pytest.mark.parametrize("state", [{}, {"conductivity": 1}, {"conductivity": {"domain": 1}}])
def test_one_region_of_a_value(load, state):
    problem = load({"state.conductivity.west": 50}, state=state)
    assert problem.case["state"]["conductivity"] == {"default": 1, "west": 50}


def test_all_walls_may_become_robin_walls(load):
    assert walls(load({"state.robin": AIR})) == dict.fromkeys(SIDES, (0, 10, 293))
    assert walls(load({"state.robin.coefficient": 4}, state={"robin": AIR})) == dict.fromkeys(SIDES, (0, 4, 293))


@pytest.mark.parametrize(
    ("state", "overrides", "words"),
    [
        ({}, {"state.robin.top.coefficient": 50}, "state.robin.top.ambient"),
        ({}, {"state.robin.coefficient": 50}, "state.robin.ambient"),
        ({"robin": {"left": AIR}}, {"state.robin.top.coefficient": 50}, "state.robin.top.ambient"),
        ({"robin": {"left": AIR}}, {"state.robin.default.coefficient": 50}, "state.robin.default.ambient"),
        ({"robin": {"top": AIR}}, {"state.robin.top": {"coefficient": 50}}, "state.robin.top.ambient"),
        ({"robin": AIR}, {"state.robin": {"coefficient": 50}}, "state.robin.ambient"),
        ({"robin": AIR}, {"state.robin.top": {"coefficient": 50}}, "`ambient` could be 0"),
        ({"robin": {"top": {"coefficient": 50}, "default": AIR}}, {}, "`ambient` could be 0"),
        ({}, {"state.robin": {"top": AIR}}, "state.dirichlet as well"),
        ({"robin": {"top": AIR}}, {"state.robin": None}, "state.dirichlet as well"),
        ({}, {"define.wantd": 2}, "did you mean 'wanted'"),
        ({}, {"regions.wets": "x < 2"}, "did you mean 'west'"),
        ({}, {"control.budgets.powr.lower": 1}, "did you mean 'power'"),
        ({}, {"control.budgets.total.upper": 7}, "did you mean 'power'"),
        ({}, {"control.budgets.Power": {"upper": 7}}, "did you mean 'power'"),
        ({}, {"control.amplitudes.heater2.upper": 3}, "did you mean 'heater1'"),
        ({}, {"control.amplitudes.haeter1": {"on": "west", "lower": 0, "upper": 3}}, "did you mean 'heater1'"),
        ({}, {"cost.terms.hot.upper": 3}, "did you mean 'overheat'"),
    ],
)
def test_what_might_change_more_or_less_is_refused(load, state, overrides, words):
    assert words in refusal(load, overrides, state=state)


def test_entries_and_names_can_be_added(load):
    second = {"on": "strip", "lower": 0, "upper": "most"}
    added = {"control.amplitudes.heater2": second, "regions.strip": "y < 0.5", "define.most": 3}
    problem = load(added | {"control.budgets.total": {"upper": 7}, "cost.terms.cold.lower": 0})
    assert set(hpcocp.solve(problem).amplitudes) == {"heater1", "heater2"}


def test_a_name_that_the_case_does_not_use_serves_only_a_given_control(load):
    problem = load({"define.q": 2})
    assert "override define.q" in refusal(hpcocp.solve, problem)
    assert "override define.q" in refusal(hpcocp.certify, problem, "heater1=1")
    assert hpcocp.certify(problem, "heater1=q").amplitudes == {"heater1": 2}


def test_another_file_keeps_the_other_keys_of_its_datum(load, tmp_path):
    for name, value in (("a", 1), ("b", 2)):
        rows = [f"{x},{y},{value},0" for x in (0, 1000) for y in (0, 1000)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["x,y,T,other", *rows]))
    datum = {"file": str(tmp_path / "a.csv"), "field": "T", "scale": 1e-3}
    problem = load({"data.m": str(tmp_path / "b.csv"), "cost.target": "m"}, data={"m": datum})
    assert problem.case["data"]["m"] == datum | {"file": str(tmp_path / "b.csv")}
