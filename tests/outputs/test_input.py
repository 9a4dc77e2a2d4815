"""Reading `[outputs]`, `[labels]` and prices: what is refused, and tables of readings."""

import pytest
from helpers import refusal, written
from known_outputs import ROD, SQUARE, amplitudes, built

import hpcocp
from hpcocp.presentation.description import describe_problem

SENSOR = {"at": [0.5, 0.5], "radius": 0.1}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"at": [0.5, 0.5]}, "radius: this key is required"),
        (SENSOR | {"at": [38, 25]}, "lies outside the mesh, which spans (0, 0) to (1, 1)"),
        (SENSOR | {"at": [0.5]}, "a list of 2 values"),
        (SENSOR | {"at": "tc1"}, "the mesh has no point 'tc1'"),
        (SENSOR | {"radius": 2}, "larger than the mesh"),
        (SENSOR | {"radius": 1e-9}, "must be at least"),
        (SENSOR | {"on": "near"}, "on: this does not go with `at`"),
        ({"radius": 0.1}, "this goes with `at` or `file`"),
        ({"flow": "near"}, "that is a region"),
        ({"flow": "left"}, "touches another one"),
        ({"on": ["near", "left"]}, "give two means"),
        ({"profile": "x - 0.5"}, "`integral = true`"),
        ({"profile": 0, "integral": True}, "zero on its set"),
        ({"profile": "1/x"}, "profile"),
        ({"lower": 2, "upper": 1}, "exceeds `upper` by 1"),
        ({"lower": 1, "upper": 1}, "or give a `target`"),
        ({"noise": 0.1}, "goes with a `target`"),
        ({"weight": 2}, "`profile` weighs a mean"),
        ({"target": "x"}, "expected a constant"),
        ({"target": 1, "noise": 0}, "must be positive"),
        ({"tolerance": -1}, "must be positive"),
        ({"uper": 1}, "did you mean 'upper'"),
        ({"file": "none.csv", "radius": 0.1}, "there is no file"),
    ],
)
def test_a_mistake_in_an_output_gets_one_message(comm, keys, words):
    message = refusal(built, SQUARE | {"outputs": {"o": keys}}, comm)
    assert message.startswith("case: outputs.o")
    assert words in message


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"control": amplitudes(lower=0, upper=1)}, "nothing says which control is best"),
        ({"control": amplitudes(lower=0, price=-1)}, "needs both `lower` and `upper`"),
        ({"control": {"lower": 0}, "outputs": {"o": {"price": 1}}}, "needs both control.lower and control.upper"),
        ({"control": {"lower": 0, "upper": {"near": 1}}, "cost": {"target": 0, "alpha": 0}}, "needs both"),
        ({"control": {"lower": 0, "upper": 1}, "cost": {"target": 0}}, "it may be 0"),
        ({"cost": {"alpha": 1, "terms": {"outputs": {"target": 0}}}, "outputs": {"o": {"price": 1}}}, "is taken"),
        ({"labels": {"titel": "A"}}, "did you mean 'title'"),
        ({"labels": {"state": 1}}, "expected text"),
    ],
)
def test_a_case_that_asks_no_clear_question_is_refused(sections, words):
    assert words in refusal(built, SQUARE | {"outputs": {"o": {}}} | sections)


@pytest.mark.parametrize("sections", [{"outputs": {"o": {"upper": 1}}}, {"cost": {"target": 0, "alpha": 0}}])
def test_the_papers_method_is_refused_beyond_the_paper(sections):
    case = SQUARE | {"control": {"lower": 0, "upper": 1}, "cost": {"target": 0, "alpha": 1}} | sections
    assert "do not extend" in refusal(built, case, method="projected-gradient")


def test_an_evaluated_case_has_no_control_to_certify():
    assert "no control to certify" in refusal(hpcocp.certify, built(ROD | {"outputs": {"o": {}}}), "1")


def test_fixed_amplitudes_are_evaluated_to_the_tolerance():
    case = SQUARE | {"control": amplitudes(lower=2, upper=2), "outputs": {"o": {"on": "near"}}}
    found = hpcocp.solve(built(case, tolerance=1e-6)).outputs["o"]
    assert found.width <= 1e-6 * found.upper


def sensors_of(comm, folder, text, size=1, **keys):
    table = {"file": written(comm, folder / "readings.csv", text), "radius": 0.05 * size} | keys
    return built(SQUARE | {"regions": {}, "mesh": {"shape": "rectangle", "size": size}, "outputs": {"tc": table}}, comm)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x,y,T\n0.25,0.5,31.5\n0.75,0.5,\n0.5,1,40\n", {}),
        (
            "\ufeffName;x;y;T\r\nTC1;0,25;0,5;31,5\r\nTC2;0,75;0,5;-999\r\nTC3;0,5;1;40\r\n",
            {"field": "T", "missing": -999},
        ),
        ("x [mm],y [mm],T\n250,500,31.5\n750,500,nan\n500,1000,40\n", {}),
        ("u,v,T\n25,50,31.5\n75,50,\n50,100,40\n", {"coordinates": ["u", "v"], "scale": 0.01}),
    ],
)
def test_a_table_gives_a_sensor_for_each_row(comm, folder, text, keys):
    problem = sensors_of(comm, folder, text, noise=0.5, **keys)
    found = [(each.name, each.quantity.centre, each.target, each.weight) for each in problem.outputs]
    assert found == [("tc.1", (0.25, 0.5), 31.5, 4), ("tc.2", (0.75, 0.5), None, 0), ("tc.3", (0.5, 1), 40, 4)]
    assert "1 have no reading" in " ".join(problem.notes)
    assert "  tc.3  a sensor of radius 0.05 at (0.5, 1); target 40, with the weight 4; noise 0.5" in describe_problem(
        problem
    )


@pytest.mark.parametrize(
    ("text", "size", "words"),
    [
        ("x,y,T\n250,500,31.5\n0.5,0.5,40\n", 1, "1 of its 2 sensors lie outside the mesh"),
        ("x,y,T\n0.25,0.5,31.5\n0.5,0.5,40\n", 1000, "lie within 0.25 of each other"),
        ("x [cm],y [cm],T\n0.2,0.5,31.5\n0.9,0.1,40\n", 1, "set scale = 0.01 or scale = 1"),
        ("x,T\n0.25,31.5\n0.5,40\n", 1, "it has no column y"),
        ("x,y,T\n0.25,0.5,31.5\n0.5,0.5,-9999\n0.7,0.5,33\n", 1, "set missing = -9999"),
    ],
)
def test_a_table_that_is_not_clear_is_refused(comm, folder, text, size, words):
    assert words in refusal(sensors_of, comm, folder, text, size)


def test_a_changed_table_is_another_problem(comm, folder):
    hpcocp.solve(sensors_of(comm, folder, "x,y,T\n0.25,0.5,31.5\n0.5,0.5,40\n"), out=folder / "run")
    changed = sensors_of(comm, folder, "x,y,T\n0.25,0.5,31.5\n0.5,0.5,41\n")
    assert "outputs has changed" in refusal(hpcocp.solve, changed, out=folder / "run", resume=True)


def test_overrides_reach_one_key_of_an_output(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text('[mesh]\nshape = "rectangle"\ncells = 2\n[outputs]\n"die.1" = { upper = 5, lower = 1 }\n')
    (output,) = hpcocp.load_problem(case, {'outputs."die.1".upper': 7}).outputs
    assert (output.lower, output.upper) == (1, 7)
    assert "did you mean 'die.1'" in refusal(hpcocp.load_problem, case, {"outputs.die1.upper": 7})
