from math import pi

import pytest
from helpers import REFERENCES, load

from hpcocp.bounds.constants import domain_constants
from hpcocp.parallel.watch import Watch


def constants(comm, case, distributed=False, **overrides):
    problem = load(case, comm, **overrides)
    if distributed:  # as for a mesh from a file
        object.__setattr__(problem, "coarse", None)
    return domain_constants(problem, Watch(comm))


@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("case", ["lshape", "layers", "anisotropic", "heater", "neumann"])
def test_enclosures_hold_the_references(comm, case, distributed):
    found, known = constants(comm, case, distributed), REFERENCES[case]
    assert found.friedrichs.lower < known["friedrichs"] < found.friedrichs.upper < 1.05 * known["friedrichs"]
    if "trace" in known:
        assert found.trace.lower < known["trace"] < found.trace.upper < 1.25 * known["trace"]
    else:
        assert found.trace is None


def test_the_conforming_constant_is_too_small(comm):
    found = constants(comm, "lshape", mesh__shape="rectangle", state__dirichlet={"left": 0})
    assert found.friedrichs.lower < 2 / pi < found.friedrichs.upper
    assert found.trace.lower < 1.341937 < found.trace.upper


def test_a_thin_box(comm):
    found = constants(comm, "lshape", mesh__shape="box", mesh__size=[1e-3, 1e-3, 4e-4], mesh__cells=2)
    assert 1 / (pi * (2e6 + 4e-4**-2) ** 0.5) in found.friedrichs
