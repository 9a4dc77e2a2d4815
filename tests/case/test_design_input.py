"""What is refused of amplitudes, budgets and terms, and the forms in which `certify` takes their controls."""

import pytest
from helpers import load, refusal
from hypothesis import given
from hypothesis import strategies as st

import hpcocp
from hpcocp.case.assignments import assignments

FIRST = "control.amplitudes.first"
TWINS = {"a": {"on": "first"}, "b": {"on": "first", "profile": 2}}


@pytest.mark.parametrize(
    ("case", "changes", "cause"),
    [
        ("heaters", {f"{FIRST}.upper": None}, "needs both `lower` and `upper`"),
        ("heaters", {f"{FIRST}.lower": 600}, "exceeds `upper` by 100"),
        ("heaters", {f"{FIRST}.lower": -1e200}, "between -1e100 and 1e100"),
        ("heaters", {f"{FIRST}.on": "top", "cost.alpha": {"top": 1}}, "no value is given"),
        ("heaters", {f"{FIRST}.upper": "x"}, "expected a constant"),
        ("heaters", {f"{FIRST}.profile": "x - 0.025"}, "cannot be normalised"),
        ("heaters", {f"{FIRST}.profile": "x > 0.1", f"{FIRST}.normalised": False}, "zero on its set"),
        ("heaters", {f"{FIRST}.profile": "log(0.02 - x)"}, "undefined"),
        ("heaters", {f"{FIRST}.on": "frist"}, "first"),
        ("heaters", {FIRST: {"normalized": True, "lower": 0, "upper": 1}}, "normalised"),
        ("heaters", {FIRST: 3}, "expected a named table"),
        ("heaters", {"control.amplitudes": {}}, "at least one"),
        ("heaters", {"control.amplitudes": TWINS, "cost.alpha": 1}, "independent"),
        ("heaters", {f"{FIRST}.on": "left", "state.dirichlet.left": 300}, "state.dirichlet holds"),
        ("heaters", {"control.upper": 3}, "does not go with control.amplitudes"),
        ("heaters", {"cost.sparsity": 1}, "does not go with control.amplitudes"),
        ("heaters", {"cost.alpha": "x - 0.1"}, "must not be negative"),
        ("heaters", {"solver.method": "projected-gradient"}, "do not extend to amplitudes"),
        ("heaters", {"control.budgets.p.lower": 2000}, "uses at most 1850"),
        ("heaters", {"control.budgets": {"p": {"upper": 300}, "q": {"on": "first", "lower": 400}}}, "set is empty"),
        ("heaters", {"control.budgets.p": {"on": "top", "upper": 1}}, "does not act there"),
        ("sparse", {"cost.alpha": 0, "control.upper": None}, "needs both control.lower and control.upper"),
        ("sparse", {"cost.alpha": "x", "control.upper": None}, "above a positive number"),
        ("sparse", {"cost.alpha": "x - 0.5", "control.upper": None}, "not positive"),
        ("sparse", {"cost.alpha": "x - 0.5"}, "must not be negative"),
        ("sparse", {"cost.sparsity": "x - 0.5"}, "must not be negative"),
        ("sparse", {"solver.method": "projected-gradient"}, "no gradient"),
        ("sparse", {"control.budgets.p.upper": -13}, "uses at least -12"),
        ("sparse", {"control.budgets.p": {"lower": 1, "upper": 1}}, "must lie below"),
        ("sparse", {"control.budgets.p": {"weight": 2}}, "needs a `lower` or an `upper`"),
        ("sparse", {"control.budgets": {"p": {"upper": 1}, "q": {"lower": 2}}}, "set is empty"),
        ("sparse", {"control.budgets.p.lower": 3, "control.radius": 2}, "must exceed 3"),
        ("sparse", {"cost.weight": "y - 0.1"}, "must not be negative"),
        ("sparse", {"cost.weight": "x^-0.25"}, "must be bounded"),
        ("heaters", {"cost.on": "domain", "cost.weight": {"first": 2}}, "no value is given for 'second'"),
        ("heaters", {f"{FIRST}.uper": 400}, "did you mean 'upper'"),
        ("heaters", {"cost.target": {"first": 2}}, "where(condition"),
        ("sparse", {"control.budgets.p.upper": -12}, "no room for rounding"),
        ("sparse", {"cost.upper": 1}, "a target or limits, not both"),
        ("sparse", {"cost.terms.hot": {"lower": "x", "upper": 0.5}}, "exceeds cost.terms.hot.upper"),
        ("sparse", {"cost.terms.hot": {"tracking": "flux", "upper": 1}}, 'needs tracking = "l2"'),
        ("sparse", {"cost.terms.control.target": 0}, "name is taken"),
        ("sparse", {"cost.terms.t": {"on": ["domain", "top"], "target": 0}}, "give two terms"),
        ("sparse", {"cost.terms.t": {"tracking": "flux", "on": "top", "target": [0, 0]}}, "that is a boundary part"),
        ("sparse", {"cost.terms.t": {"tracking": "energy", "weight": "1 + x", "target": 0}}, "one number"),
        ("sparse", {"cost.terms.t": {"weight": 2}}, "cost.terms.t.target: this key is required"),
        ("paper", {"cost.weight": 2, "solver.bound": "paper"}, "no bound for weights"),
    ],
)
def test_one_mistake_gets_one_message(case, changes, cause):
    message = refusal(hpcocp.load_problem, case, changes)
    assert cause in message
    assert "\n" not in message


@pytest.mark.ranks
def test_an_empty_admissible_set_is_refused_on_all_ranks(comm):
    for case, lower in (("heaters", 2000), ("sparse", 9)):
        assert "set is empty" in refusal(load, case, comm, control__budgets__p__lower=lower)


@pytest.mark.parametrize("weight", ["25/(x^2 - x + 0.5)", "1 + 99*exp(-1e6*((x - 0.31)^2 + (y - 0.4)^2))"])
def test_a_weights_ceiling_holds_where_samples_or_intervals_fail(weight):
    assert 100 <= load("sparse", mesh__cells=1, cost__weight=weight).cost[0].weight.maximum <= 250


@pytest.mark.parametrize("alpha", [3, {"domain": 3}, {"default": 3}, {"domain": 3, "top": 3}, {"top": 3, "default": 3}])
def test_alpha_reaches_both_places_of_amplitudes(alpha):
    pinned = {"cells": {"lower": 1, "upper": 1}, "wall": {"on": "top", "lower": 2, "upper": 2}}
    result = hpcocp.solve(load("heaters", control__amplitudes=pinned, cost__alpha=alpha, solver__degree=1))
    assert result.terms["control"] == pytest.approx(3 * 0.24 * (0.04 + 2**2))


names = st.text("abcé 1_-", min_size=1).map(str.strip).filter(bool)


@given(st.dictionaries(names, st.sampled_from(["1e-3", "-2", "max(x, y)", "where(x <= 1, 2, y == 3)"]), min_size=1))
def test_assignments_are_read_back(table):
    assert assignments(", ".join(f"{name} = {value}" for name, value in table.items())) == table
    assert assignments(";".join(f'"{name}"={value}' for name, value in table.items()) + ";") == table
    assert all(assignments(value) is None for value in table.values())


def test_given_amplitudes(comm):
    problem = load("heaters", comm, control__budgets__power__upper=1550)
    text = hpcocp.certify(problem, "first=400, second=4e2, third=900/2, fourth=300")
    mapping = hpcocp.certify(problem, {"default": 400, "third": 450, "fourth": 300})
    assert text.control_cost == mapping.control_cost
    assert 3.815866430843749 in text.control_cost  # by the series of the case's reference
    assert text.budgets == {"power": hpcocp.Interval(1550, 1550)}
    for control, cause in (
        ("first=1, default=0, fifth=2", "no amplitude 'fifth'"),
        ("first=1", "no value is given for 'second'"),
        ("first=1,5, default=0", "decimal point"),
        ("default=360", "above control.amplitudes.fourth.upper by 10"),
        ("default=350, first=500, second=351", "above control.budgets.power.upper by 1"),
        ("3*x", "this case has amplitudes"),
    ):
        assert cause in refusal(hpcocp.certify, problem, control)


def test_a_fixed_amplitude_needs_no_value():
    problem = load("heaters", control__amplitudes__fourth__lower=350)
    result = hpcocp.certify(problem, "default=400")
    assert result.amplitudes == {"first": 400, "second": 400, "third": 400, "fourth": 350}
    assert hpcocp.certify(problem, result).amplitudes == result.amplitudes


def test_given_amplitudes_are_projected():
    """Heaters of one size give up equal amounts."""
    problem = load("heaters", control__budgets__pair={"on": ["first", "second"], "upper": 700})
    found = hpcocp.certify(problem, "first=450, second=350, third=-5, fourth=999", project=True).amplitudes
    assert found == pytest.approx({"first": 400, "second": 300, "third": 0, "fourth": 350})


def test_a_given_control_that_uses_up_its_budget(comm):
    exactly = hpcocp.certify(load("sparse", comm, mesh__cells=4, control__budgets__p__upper=3), "6*x")
    assert 3 - 1e-12 < exactly.budgets["p"].lower <= exactly.budgets["p"].upper <= 3
    assert exactly.active_limits == ["control.budgets.p.upper"]
    # Here only a change of 1e-4, where the weight is small, could be shown to keep it.
    faint = {"weight": "where(x < 0.5, 1, 1e-9)", "lower": 4}
    problem = load("sparse", comm, mesh__cells=4, control__budgets__p=faint)
    assert "cannot be shown to keep" in refusal(hpcocp.certify, problem, "8*(x < 0.5)")


def test_a_control_by_region(comm):
    problem = load("cooled-plate", comm, solver__degree=2, solver__tolerance=None)
    whole = hpcocp.certify(problem, "where(x < 0.1, 1e6, 2e7*x)")
    for control in ("west=1e6, east=2e7*x", {"default": 1e6, "east": "2e7*x"}):
        result = hpcocp.certify(problem, control)
        assert result.control_cost.upper == pytest.approx(whole.control_cost.upper, rel=1e-6)
        assert result.control_integrals == pytest.approx({"west": 200, "east": 900})
    assert "no value is given for 'east'" in refusal(hpcocp.certify, problem, "west=1")
    assert "no region 'north'" in refusal(hpcocp.certify, problem, "north=1, default=0")


@pytest.mark.parametrize(
    ("case", "changes", "point"),
    [
        ("sparse", {"mesh__cells": 6}, [0.3, 0.4]),
        (
            "wall-target",
            {"mesh__cells": 4, "control__upper": {"left": 2}, "control__on": ["left", "top"]},
            [0, 0.1],
        ),
    ],
)
def test_the_control_of_an_earlier_run(comm, folder, case, changes, point):
    """It is the same function, also once the mesh that it was stored on is refined."""
    earlier = hpcocp.solve(load(case, comm, solver__tolerance=3e-2, **changes), out=folder)
    tolerance = earlier.optimal_cost.width / earlier.optimal_cost.upper / 3
    result = hpcocp.certify(load(case, comm, solver__tolerance=tolerance, **changes), str(folder))
    assert result.summary["dofs"] > earlier.summary["dofs"]
    assert result.control([point, [0.5, 1]]) == pytest.approx(earlier.control([point, [0.5, 1]]), rel=1e-12)
    assert result.control_integrals == pytest.approx(earlier.control_integrals, rel=1e-4)
    assert result.control_cost.intersection(earlier.control_cost)
    elsewhere = hpcocp.certify(load(case, comm, **changes | {"mesh__cells": 3}), folder)
    assert elsewhere.control([point, [0.5, 1]]) == pytest.approx(earlier.control([point, [0.5, 1]]), rel=1e-9)
    assert "above control.upper" in refusal(hpcocp.certify, load(case, comm, **changes | {"control__upper": 1}), folder)


def test_the_amplitudes_of_an_earlier_run(comm, folder):
    earlier = hpcocp.solve(load("heaters", comm), out=folder / "run")
    assert hpcocp.certify(load("heaters", comm, mesh__cells=[24, 4]), folder / "run").amplitudes == earlier.amplitudes
    as_a_function = {"control__amplitudes": None, "control__on": list(earlier.amplitudes), "cost__alpha": 1e-8}
    result = hpcocp.certify(load("heaters", comm, **as_a_function), folder / "run")
    assert result.control_integrals == pytest.approx(earlier.amplitudes)
    assert "holds no result.h5" in refusal(hpcocp.certify, load("heaters", comm), folder)
