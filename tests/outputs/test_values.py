"""The intervals of means, sensors and flows, against closed forms."""

import math

import numpy as np
import pytest
from known_outputs import EIGENVALUES, LOSS, NEAR, PROFILES, ROD, SQUARE, built, sensor_row
from manufactured import disc_integral
from round_parts import ring
from scipy.integrate import dblquad

import hpcocp

MODE = SQUARE | {"state": {"source": PROFILES["a"]}}
# y = eˣ sin y is harmonic. Its Dirichlet data are beyond every space, and the other walls have inflows or a Robin law.
HARMONIC = SQUARE | {
    "state": {
        "dirichlet": {"left": "sin(y)"},
        "neumann": {"bottom": "-exp(x)", "top": "exp(x)*cos(1)"},
        "robin": {"right": {"coefficient": 3, "ambient": "4/3*exp(1)*sin(y)"}},
    }
}
RISE = 1 - math.cos(1)
OF_THE_HARMONIC = {
    "mean": ({}, (math.e - 1) * RISE),
    "weighted": ({"on": "near", "profile": "exp(-x)"}, 0.5 * RISE / (1 - math.exp(-0.5))),
    "signed": ({"profile": "x - 0.5", "integral": True}, (3 - math.e) / 2 * RISE),
    "held wall": ({"on": "left"}, RISE),
    "walls": ({"on": ["left", "right"], "integral": True}, (1 + math.e) * RISE),
    "sensor": ({"at": [0.4, 0.7], "radius": 0.2}, math.exp(0.4) * math.sin(0.7)),  # by the mean value property
    "held": ({"flow": "left"}, RISE),
    "cooled": ({"flow": "right"}, -math.e * RISE),
    "heated": ({"flow": "bottom"}, math.e - 1),
    "mixed": ({"flow": ["left", "top"]}, RISE - (math.e - 1) * math.cos(1)),
}


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_every_kind_of_output_holds_its_value(comm, degree):
    outputs = {name: keys for name, (keys, _) in OF_THE_HARMONIC.items()}
    result = hpcocp.solve(built(HARMONIC | {"outputs": outputs}, comm, cells=8, degree=degree))
    assert result.proved
    assert result.summary["evaluated"]
    for name, (_, exact) in OF_THE_HARMONIC.items():
        assert exact in result.outputs[name], name
        assert result.outputs[name].width < 10.0**-degree, name


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_interval_falls_like_h_to_twice_the_degree(degree):
    """The dual solutions of these two are smooth, or nearly so."""
    outputs = {"mean": {"profile": PROFILES["a"]}, "flow": {"flow": "left"}}
    state = {"dirichlet": {"left": 0, "right": 0}, "reaction": 3, "source": "sin(pi*x)*(1 + cos(pi*y))"}
    coarse, fine = (
        hpcocp.solve(built(SQUARE | {"state": state, "outputs": outputs}, cells=cells, degree=degree)).outputs
        for cells in (6, 12)
    )
    assert math.pi / (math.pi**2 + 3) in fine["flow"]
    for name in outputs:
        assert math.log2(coarse[name].width / fine[name].width) > 2 * degree - 0.3


def test_a_sensor_on_a_wall_reads_the_part_inside():
    def profile(y, x):
        return (1 - (x**2 + (y - 0.5) ** 2) / 0.2**2) ** 2

    def half(x, sign):
        return 0.5 + sign * math.sqrt(0.2**2 - x**2)

    def over_the_half(function):
        return dblquad(function, 0, 0.2, lambda x: half(x, -1), lambda x: half(x, 1), epsabs=1e-13)[0]

    exact = over_the_half(lambda y, x: profile(y, x) * math.exp(x) * math.sin(y)) / over_the_half(profile)
    case = HARMONIC | {"outputs": {"probe": {"at": [0, 0.5], "radius": 0.2, "tolerance": 1e-7}}}
    found = hpcocp.solve(built(case)).outputs["probe"]
    assert exact in found
    assert found.width <= 1e-7


def test_a_sensor_in_a_cube():
    case = {"mesh": {"shape": "box"}, "state": {"dirichlet": "300 + x^2 + y^2 - 2*z^2"}}
    found = hpcocp.solve(
        built(case | {"outputs": {"probe": {"at": [0.3, 0.5, 0.6], "radius": 0.1}}}, cells=2, tolerance=1e-8)
    )
    assert 300 + 0.09 + 0.25 - 0.72 in found.outputs["probe"]
    assert found.summary["ending"] == "tolerance"


@pytest.mark.ranks
def test_outputs_on_curved_cells(comm):
    """On the unit disc, y = (1 − r²)/4."""
    outputs = {"core": {"on": "core"}, "rim": {"flow": "rim"}, "probe": {"at": [0.6, 0.5], "radius": 0.2}}
    result = hpcocp.solve(ring(comm, case={"state": {"source": 1}, "outputs": outputs}, solver={"degree": 4}))
    probe = disc_integral(
        lambda x, y: (1 - ((x - 0.6) ** 2 + (y - 0.5) ** 2) / 0.04) ** 2 * (1 - x**2 - y**2) / 4, [0.6, 0.5], 0.2
    )
    mesh_error = hpcocp.Interval(-1e-7, 1e-7)  # cells of degree 4 are not quite round
    for name, exact in {"core": 7 / 32, "rim": math.pi, "probe": probe / (math.pi * 0.04 / 3)}.items():
        assert exact in result.outputs[name] + mesh_error
        assert result.outputs[name].width < 1e-5


@pytest.mark.ranks
def test_many_sensors_go_without_solves_until_they_need_them(comm):
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (60, 2)).tolist()
    outputs = {f"s{k}": {"at": centre, "radius": 0.08} for k, centre in enumerate(centres)}
    outputs["s7"]["tolerance"], outputs["wall"], outputs["half"] = 1e-5, {"flow": "all"}, {"on": "near"}
    result = hpcocp.solve(built(MODE | {"outputs": outputs}, comm, cells=8, degree=3))
    assert {level["iterations"]["duals"] for level in result.summary["levels"]} == {2}
    exact = {f"s{k}": sensor_row(centre, 0.08)[0] for k, centre in enumerate(centres)} | {
        "wall": LOSS[0],
        "half": NEAR[0],
    }
    for name, value in exact.items():
        assert value in result.outputs[name]
        assert result.outputs[name].width < 1e-2 / EIGENVALUES[0]


def test_refinement_serves_an_output_that_the_cost_ignores():
    cost = {"tracking": "l2", "target": 0, "alpha": 1}
    case = MODE | {"cost": cost, "outputs": {"probe": {"at": [0.2, 0.3], "radius": 0.03, "tolerance": 1e-7}}}
    result = hpcocp.solve(built(case, tolerance=0.1))
    assert result.outputs["probe"].width <= 1e-7
    assert len(result.summary["levels"]) > 1
    shrunk = 1 / (1 + EIGENVALUES[0] ** -2)  # the optimal control takes a little off the source
    distance = result.summary["control_distance"]["upper"] * 0.25  # the sensor's dual solution has a smaller norm
    assert shrunk * sensor_row([0.2, 0.3], 0.03)[0] in result.outputs["probe"] + hpcocp.Interval(-distance, distance)


@pytest.mark.parametrize("tracking", ["energy", "flux"])
@pytest.mark.parametrize("bound", ["shifted", "paper"])
def test_outputs_beside_the_identities_of_a_lone_term(tracking, bound):
    cost = {"tracking": tracking, "target": 0 if tracking == "energy" else [0, 0], "alpha": 1}
    case = SQUARE | {"cost": cost, "outputs": {"near": {"on": "near"}, "loss": {"flow": "all"}}}
    found = hpcocp.certify(built(case, cells=8, bound=bound), PROFILES["a"]).outputs
    assert NEAR[0] in found["near"]
    assert LOSS[0] in found["loss"]
    assert found["near"].width < 0.01 * NEAR[0]


@pytest.mark.ranks
def test_the_heat_balance_by_wall(comm):
    state = ROD["state"] | {"source": {"far": 6, "default": 0}, "neumann": {"top": 0.0, "bottom": 0}}
    balance = hpcocp.solve(built(ROD | {"state": state, "outputs": {"mean": {}}}, comm)).heat_balance
    assert balance["walls"] == pytest.approx({"left": 1.5 - 2 / 3, "right": 1.5 + 2 / 3})
    assert (balance["source"], balance["control"], balance["reaction"]) == pytest.approx((3, 0, 0))


def test_the_heat_balance_of_walls_that_touch():
    case = MODE | {"state": MODE["state"] | {"reaction": 1}, "outputs": {"mean": {}}}
    balance = hpcocp.solve(built(case, cells=8, degree=3)).heat_balance
    each = 2 / (EIGENVALUES[0] + 1)
    assert balance["walls"] == pytest.approx(dict.fromkeys(["left", "right", "bottom", "top"], each), rel=1e-3)
    assert balance["reaction"] == pytest.approx(LOSS[0] - 4 * each, rel=1e-4)
