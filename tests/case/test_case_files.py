"""Case files as people type them."""

import re
import unicodedata
from datetime import date
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import load, refusal, written
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.case.document import parse_override
from hpcocp.cli import commands
from hpcocp.cli.arguments import parse_arguments

CLEAN = """[mesh]
shape = "rectangle"
cells = [4, 4]
[regions]
"cœur_é" = "x < 0.5"
[state]
source = { "cœur_é" = 2, default = 1 }
[control]
upper = 0.5
[cost]
target = "x*(1 - x)*y*(1 - y)"
alpha = 0.01
[solver]
degree = 2
"""


def cost_of(comm, path):
    return hpcocp.solve(path, comm=comm).optimal_cost


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf" + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace('{ "cœur_é"', unicodedata.normalize("NFD", '{ "cœur_é"')),
        CLEAN.replace("0.01", '"0.01"').replace("[4, 4]", '["4", "2*2"]').replace("degree = 2", 'degree = "2"'),
        "format = 1\n" + CLEAN,
    ],
    ids=["byte-order mark", "CRLF", "UTF-16", "Windows-1252", "decomposed accent", "quoted numbers", "format"],
)
def test_other_spellings_give_the_same_result(comm, folder, content):
    clean, other = written(comm, folder / "clean.toml", CLEAN), written(comm, folder / "other.toml", content)
    assert cost_of(comm, other) == cost_of(comm, clean)


def test_all_mistakes_come_at_once_with_their_keys(comm, folder):
    text = CLEAN.replace("upper", "uper").replace("0.01", "-1").replace("degree = 2", "degree = 7")
    text = text.replace('{ "cœur_é"', '{ "coeur_é"').replace("x*(1 - x)", "sinn(x)")
    first, *lines = refusal(load, written(comm, folder / "case.toml", text), comm).splitlines()
    mistakes = dict(line.strip().split(": ", 1) for line in lines)
    assert first.endswith("case.toml: 5 mistakes")
    assert set(mistakes) == {"control.uper", "cost.alpha", "solver.degree", "state.source", "cost.target"}
    assert "'upper'" in mistakes["control.uper"]
    assert "'cœur_é'" in mistakes["state.source"]
    assert "'sin'" in mistakes["cost.target"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"control.lower": 4}, "no control is admissible"),
        ({"control.lower": "4*exp(-1e4*((x - 0.3)^2 + (y - 0.3)^2))"}, "no control is admissible"),
        ({"control.lower": 2, "control.radius": 1}, "admissible set is empty"),
        ({"control.on": "left"}, "state.dirichlet holds the state"),
        ({"regions.part": "x < 0.3"}, "cuts through"),
        ({"state.conductivity": [[1, 2], [2, 1]]}, "positive definite"),
        ({"state.conductivity": [[2, 1], [0, 2]]}, "symmetric"),
        ({"state.dirichlet": {}}, "nothing fixes its state"),
        ({"state.dirichlet": {"left": 0, "top": 1}}, "cannot be met exactly"),
        ({"state.neumann": {"top": 1}}, "state.dirichlet holds too"),
        ({"state.source": "1/(x - 0.3)"}, "state.source"),
        ({"state.source": "1 + 1e-6/sqrt(abs(x - 0.3))"}, "state.source"),
        ({"state.source": "log(x - 0.5)"}, "undefined"),
        ({"state.source": "z"}, "state.source"),
        ({"state.source": "__import__('os').getcwd()"}, "state.source"),
        ({"cost.target": "where(x < 0.3, 1, 0)*y*(1 - y)*x"}, "jumps"),
        ({"cost.target": "abs(x - 0.3) + 1e-5*((x - 0.6)^2 + (y - 0.6)^2 < 0.01)"}, "jumps"),
        ({"cost.target": "where(x < 0.5, 0, where(x > 0.5, 1, 0))"}, "jumps"),
        ({"cost.target": "x > 0.3 and 2*x > 0.6"}, "jumps"),
        ({"cost.target": "1 + 1e-6*(sqrt(x^2 + y^2) < 0.3)"}, "jumps"),
        ({"cost.target": "sin(5*x) > 0.5"}, "jumps"),
        ({"cost.target": "max(0.01 - (x - 0.4)^2 - (y - 0.5)^2, 0) > 0"}, "jumps"),
        ({"state.dirichlet.all": "exp(x) + (max(0.01 - (x - 0.4)^2 - (y - 0.2)^2, 0) > 0)"}, "jumps"),
        ({"state.source": "where(x > 0.3, 1/sqrt(x - 0.3), 0)", "mesh.cells": 5}, "converge"),
        ({"state.source": "where(x > 0.29, sqrt(x - 0.3), 0)"}, "undefined"),
        ({"cost.target": "atan(1/(x - 0.3))"}, "cost.target"),
        ({"cost.tracking": "l2", "solver.bound": "paper"}, "no bound for L²"),
        ({"cost.alpha": None}, "required"),
        ({"solver.alpha": 1}, "belongs in [cost]"),
        ({"mesh.cells": 10**6}, "too many"),
        ({"state.source": "(" * 200 + "x" + ")" * 200}, "nested"),
    ],
)
def test_refusals_name_their_cause(comm, overrides, words):
    assert words in refusal(hpcocp.load_problem, "paper", {"mesh.cells": 4} | overrides, comm=comm)


def test_a_name_in_an_override_may_be_quoted(comm):
    overrides = {"mesh.cells": 4, 'regions."S355.J2"': "x < 0.5", 'state.source."S355.J2"': 6}
    assert hpcocp.load_problem("paper", overrides, comm=comm).case["state"]["source"]["S355.J2"] == 6


@pytest.mark.parametrize(
    "target", ["where(x < 0.5, x, where(x > 0.5, 1 - x, 0))", "x*(max(x - 0.5, 0) >= 0)", "abs(sin(3*pi*x))^1.5"]
)
def test_continuous_targets_are_accepted_however_they_are_written(comm, target):
    assert load("paper", comm, mesh__cells=4, cost__target=f"{target}*sin(pi*x)*sin(pi*y)").cost[0].name == "energy"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("#" * 2_000_000, "at most 1000000 bytes"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested"),
        ("[mesh\n", "not valid TOML"),
        ("format = 2\n" + CLEAN, "format 1, not 2"),
    ],
    ids=["large", "deep", "syntax", "newer format"],
)
@pytest.mark.ranks
def test_files_that_cannot_be_read(comm, folder, content, words):
    assert words in refusal(load, written(comm, folder / "case.toml", content), comm)


def test_a_target_that_misses_the_boundary_data_is_tracked_by_its_gradient(comm):
    """With v = f = 0 the state is 0, whatever the target."""
    case = {"mesh": {"shape": "rectangle", "cells": 3}, "control": {"lower": 0, "upper": 0}}
    for target, exact in (("x^2", 4 / 3), ("where(x > 0 and x < 1 and y > 0 and y < 1, 1 + x, 0)", 1)):
        cost = {"tracking": "energy", "target": target, "alpha": 1}
        result = hpcocp.solve(hpcocp.build_problem(case | {"cost": cost}, comm=comm))
        assert result.summary["tracking"] == "flux"
        assert exact in result.optimal_cost


@pytest.mark.parametrize(
    ("text", "value"), [("a.b=1e-3", 1e-3), ("a.b=sin(x)", "sin(x)"), ('a.b="1"', "1"), ("a.b={ c = [1] }", {"c": [1]})]
)
def test_an_override_is_toml_or_else_text(text, value):
    assert parse_override(text) == ("a.b", value)


KEYS = ["mesh.size", "regions.a", "boundaries.b", "state.source", "state.conductivity", "state.dirichlet"]
KEYS += ["state.neumann", "control.on", "control.lower", "cost.target", "cost.alpha", "cost.on", "solver.degree"]
KEYS += ["state.reaction", "state.robin", "state.robin.left.coefficient", "mesh.scale"]
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(-3, 3), st.floats(), st.text("xy1<-+( ", max_size=5), st.just("left")),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["left", "default", ""]), inner),
    max_leaves=4,
)


@given(st.lists(st.tuples(st.sampled_from(KEYS), VALUES), min_size=10, max_size=10))
def test_any_value_is_taken_or_refused_by_its_key(changes):
    for key, value in changes:
        try:
            problem = hpcocp.load_problem("lshape", {"mesh.cells": 2, key: value}, comm=MPI.COMM_SELF)
            assert problem.mesh.global_cells == 6
        except hpcocp.InputError as error:
            assert key.split(".")[0] in str(error)


class NamedY:
    def __str__(self):
        return "y"


def test_python_objects_are_never_read_as_their_text(comm):
    grid = mesh.create_unit_square(comm, 2, 2)
    function = fem.Function(fem.functionspace(grid, ("Lagrange", 1)), name="y")
    for value in (function, ufl.SpatialCoordinate(grid)[1], NamedY(), Path("y"), date(2020, 1, 1), b"y", 1j, {"y"}):
        for target in (value, [0, value], {"domain": value}):
            case = {"cost": {"target": target, "alpha": 1}}
            assert re.match(r"cost\.target.* not understood", refusal(hpcocp.build_problem, case, mesh=grid))
        assert "state.source" in refusal(load, "lshape", comm, state__source=value)
    assert "a key must be" in refusal(load, "lshape", comm, state__source={NamedY(): 1})
    for control in (NamedY(), ufl.SpatialCoordinate(grid)[1]):
        assert "not understood" in refusal(hpcocp.certify, "lshape", control, comm=comm)


@pytest.mark.ranks
def test_objects_of_fenics_are_refused_with_what_to_pass(comm):
    grid = mesh.create_unit_square(comm, 2, 2)
    space, x = fem.functionspace(grid, ("Lagrange", 1)), ufl.SpatialCoordinate(grid)
    function, constant = fem.Function(space), fem.Constant(grid, 2.0)
    compiled = fem.Expression(x[0], space.element.interpolation_points)
    formulas = (
        x,
        ufl.sin(x[0]),
        2 * function,
        2 * constant,
        ufl.as_matrix([[1, 0], [0, x[0]]]),
        compiled,
        x[0] * ufl.dx,
    )
    remedies = [(formula, "write it as text") for formula in formulas]
    remedies += [(constant, "float(constant)"), (grid, "the arguments `mesh`")]

    def messages(key, value):
        section, name = key.split(".")
        case = {"cost": {"target": 0, "alpha": 1}} | {section: {name: value}}
        built = refusal(hpcocp.build_problem, case, mesh=grid)
        return built, refusal(hpcocp.load_problem, "lshape", {key: value}, comm=comm)

    for value, remedy in [*remedies, (function, "give it a name in `data`")]:
        for key, entry in (("state.source", value), ("define.a", value), ("state.robin", {"ambient": value})):
            assert all(message.startswith(key) and remedy in message for message in messages(key, entry))
    for value, remedy in remedies:
        for entry in (value, {"function": value}, (np.zeros((1, 2)), value)):
            assert all(message.startswith("data.f") and remedy in message for message in messages("data.f", entry))
    on_one_rank = x[0] if comm.rank == comm.size - 1 else 1
    assert all("write it as text" in message for message in messages("state.source", on_one_rank))


def test_none_stands_for_a_key_that_is_absent(comm):
    case = {"mesh": {"shape": "rectangle", "cells": 2}, "cost": {"target": 0, "alpha": 1}}
    problem = hpcocp.build_problem(case | {"state": {"source": None}, "control": {"lower": None}}, comm=comm)
    assert hpcocp.solve(problem).optimal_cost.upper == 0


def test_other_kinds_of_numbers_are_numbers(comm):
    for value in (Fraction(1, 4), Decimal("0.25"), np.float32(0.25), np.longdouble(0.25), np.array(0.25)):
        assert load("lshape", comm, cost__alpha=value, mesh__cells=np.int8(2)).case["cost"]["alpha"] == 0.25


@pytest.mark.ranks
def test_a_signal_ends_the_set_up(comm, capsys):
    options = parse_arguments(["solve", "heaters", "--progress", "none"], quiet=True)
    assert commands.solve(options, comm, lambda: comm.rank == 0) == 75
    assert comm.rank > 0 or "being set up; nothing was written" in capsys.readouterr().out
