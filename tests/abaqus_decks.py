"""Small decks of Abaqus, and what hpcocp reads in them. Nodes are counted from 1."""

from helpers import measures, problem_of, written
from mpi4py import MPI

from hpcocp.formats.abaqus.reader import read_abaqus

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def saved(path, content):
    return written(MPI.COMM_SELF, path, content)


def nodes(points, heading="*Node"):
    return f"{heading}\n" + "".join(f"{i}, {', '.join(map(str, x))}\n" for i, x in enumerate(points, 1))


def one(kind, points):
    return nodes(points) + f"*Element, type={kind}, elset=e\n1, {', '.join(map(str, range(1, len(points) + 1)))}\n"


# Four unit cubes in a row. The node at (i, j, k) has the number 1 + i + 5j + 10k.
BAR_NODES = nodes((i, j, k) for k in (0, 1) for j in (0, 1) for i in range(5))
BAR = BAR_NODES + "*Element, type=DC3D8\n"
BAR += "".join(f"{i}, {', '.join(str(i + n) for n in (0, 1, 6, 5, 10, 11, 16, 15))}\n" for i in range(1, 5))
SQUARES = nodes((i, j) for j in (0, 1) for i in range(3))
SQUARES += "*Element, type=DC2D4, elset=a\n1, 1, 2, 5, 4\n*Element, type=DC2D4, elset=b\n2, 2, 3, 6, 5\n"


def assembly(part, *more, instances=("Bar-1",)):
    placed = [f"*Instance, name={name}, part=Bar\n0, {3 * i}\n*End Instance\n" for i, name in enumerate(instances)]
    return f"*Part, name=Bar\n{part}*End Part\n*Assembly, name=A\n{''.join([*placed, *more])}*End Assembly\n"


def read_deck(folder, text):
    return read_abaqus(saved(folder / "m.inp", text))


def sizes_in(folder, text, **mesh):
    """Return the measures of the named regions, and those of the named boundary parts."""
    problem = problem_of(None, saved(folder / "m.inp", text), **mesh)
    unusable = problem.mesh.regions.unusable
    assert not problem.warnings
    found = (measures(problem, kind).items() for kind in (False, True))
    return tuple({n: size for n, size in each if n not in ("domain", "all", *unusable)} for each in found)


def members(raw, name):
    """The corners of each of a set's elements or faces."""
    assert name not in raw.unusable
    found = (b.nodes for b in raw.tagged if raw.names[b.dimension, b.groups[0]] == name)
    return sorted(sorted(row) for rows in found for row in (rows + 1).tolist())
