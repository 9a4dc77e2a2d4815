"""Integrate random expressions with the kernel, and count the enclosures that miss Arb's.

Usage: tools/run mpirun -n 2 python tools/enclosures.py [COUNT [FIRST_SEED]] [--write]

Each rank takes its own expressions. Each is a function of one variable t, which is a plane or a curved function of the
coordinates. The distribution of t is known, so Arb needs only an integral along a line.
"""

import itertools
import math
import random
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from doc_tables import DOCS, argument_parser, count_table, publish, source
from flint import acb, arb, arb_mat, ctx
from mpi4py import MPI
from random_expressions import Formula, Grammar

from hpcocp import kernels
from hpcocp.expressions import bernstein, tape
from hpcocp.expressions.expression import Expr, polynomial
from hpcocp.expressions.parser import parse
from hpcocp.quadrature.integrator import Purpose
from hpcocp.quadrature.rules import rules_by_degree

PRECISION = 160  # bits, enough for the largest offsets
SHARPER = 100  # times than the kernel's narrowest enclosure, which is what Arb aims at
MOST_EVALUATIONS = 3000


class Domain(NamedTuple):
    vertices: np.ndarray  # [simplex, corner, axis]; the simplices have equal measures
    t: Expr
    stretches: list[tuple[arb, arb, Callable[[acb], acb]]]  # t has this density between these two values
    rest: arb = arb(0)  # the share on which t has its greatest value


def _boxes(generator: random.Random, dimension: int) -> tuple[np.ndarray, list[str]]:
    """Return the simplices of a unit cube, perhaps far from the origin, and the coordinates in it."""
    count, offset = generator.choice((1, 2, 4, 8)[: 5 - dimension]), generator.choice((0, 0, 3, 2**20))
    paths = [np.cumsum([[0] * dimension, *order], axis=0) for order in itertools.permutations(np.eye(dimension))]
    corners = np.array(list(itertools.product(range(count), repeat=dimension)))[:, None, None] + np.array(paths)
    return offset + corners.reshape(-1, dimension + 1, dimension) / count, [f"({x} - {offset})" for x in "xyz"]


def _plane(generator: random.Random, dimension: int) -> Domain:
    """Draw one simplex, perhaps a facet. On it, the density of an affine function is a B-spline."""
    axes = max(2, min(dimension + generator.randrange(2), 3))
    size, offset = 10 ** generator.uniform(-3, 1), generator.choice((0, 1, 1e3, 1e6))
    vertices = np.array([[offset + size * generator.random() for _ in range(axes)] for _ in range(dimension + 1)])
    slopes = [generator.uniform(-1, 1) / size for _ in range(axes)]
    t = parse(" + ".join(f"{slope!r}*({x} - {offset})" for slope, x in zip(slopes, "xyz", strict=False)), axes)
    values = arb_mat([[arb(x) - offset for x in row] for row in vertices.tolist()]) * arb_mat(axes, 1, slopes)
    knots = sorted(values.entries(), key=float)

    def density(first: int) -> Callable[[acb], acb]:
        terms = [(knot, dimension / math.prod(knot - other for other in knots if other is not knot)) for knot in knots]
        return lambda x: sum(factor * (knot - x) ** (dimension - 1) for knot, factor in terms[first:])

    return Domain(vertices[None], t, [(knots[i], knots[i + 1], density(i + 1)) for i in range(dimension)])


def _hyperbolas(generator: random.Random, dimension: int) -> Domain:
    """Take t = y(1 + x), or z(1 + x)(1 + y). Half the time it is a finite element function with exact coefficients."""
    vertices, (x, y, z) = _boxes(generator, dimension)
    t = parse(f"{y}*(1 + {x})" if dimension == 2 else f"{z}*(1 + {x})*(1 + {y})", dimension)
    if generator.random() < 0.5:
        factors = vertices - vertices.min() + np.append(np.ones(dimension - 1), 0)
        corners = [np.repeat(np.arange(dimension + 1), index) for index in bernstein.lattice(dimension, dimension)]
        orders = [np.array(list(itertools.permutations(each))) for each in corners]
        blossoms = [factors[:, order, np.arange(dimension)].prod(axis=2).sum(axis=1) for order in orders]
        t = polynomial(np.column_stack(blossoms), dimension) * (1 / math.factorial(dimension))
    scale = arb(1 / math.factorial(dimension)) * math.factorial(dimension) if t.arguments[-1].is_constant else arb(1)
    log2, ends = arb(2).log(), [scale * end for end in (0, 1, 2, 4)]
    densities: list[Callable[[acb], acb]] = (
        [lambda _: acb(log2), lambda u: log2 - u.log(analytic=True)]
        if dimension == 2
        else [
            lambda _: acb(log2**2),
            lambda u: log2**2 - u.log(analytic=True) ** 2 / 2,
            lambda u: (2 * log2 - u.log(analytic=True)) ** 2 / 2,
        ]
    )
    scaled = [lambda u, f=f: f(u / scale) / scale for f in densities]
    return Domain(vertices, t, list(zip(ends, ends[1:], scaled, strict=False)))


def _circles(generator: random.Random, dimension: int) -> Domain:
    """Take as t the distance from a point, up to a radius that fits into the cube."""
    vertices, names = _boxes(generator, dimension)
    centre = [generator.choice((0.5, generator.uniform(0.4, 0.6))) for _ in range(dimension)]
    squares = " + ".join(f"({x} - {at!r})^2" for x, at in zip(names, centre, strict=False))
    radius, sphere = arb(0.375), 2 * (dimension - 1) * arb.pi()
    stretch = arb(0), radius, lambda r: sphere * r ** (dimension - 1)
    t = parse(f"min(sqrt({squares}), 0.375)", dimension)
    return Domain(vertices, t, [stretch], 1 - sphere * radius**dimension / dimension)


def exact_mean(formula: Formula, domain: Domain, accuracy: float) -> arb:
    mean = domain.rest * formula.at(acb(domain.stretches[-1][1]), False).real if domain.rest != 0 else arb(0)
    for low, high, density in domain.stretches:
        mean += acb.integral(
            lambda t, analytic, density=density: formula.at(t, analytic) * density(t),
            low, high, abs_tol=accuracy, rel_tol=2.0**-70, eval_limit=MOST_EVALUATIONS,
        ).real  # fmt: skip
    return mean


def kernel_mean(generator: random.Random, integrand: Expr, vertices: np.ndarray, budget: int) -> arb | None:
    """Enclose the mean with rules of a random degree. Return None if the kernel gives no bound, or only an estimate."""
    count, dimension = len(vertices), vertices.shape[1] - 1
    degree, moments = generator.randint(2, 15), generator.randrange(3)
    request = kernels.Request(moments, generator.randint(2, degree), degree, int(Purpose.BOUND))
    records, flags = np.empty((count, 1, len(bernstein.lattice(dimension, moments)) + 5)), np.zeros(count, np.uint8)
    bound, tolerances = tape.bind([integrand], vertices, lambda field: field), np.full((count, 1), 1e-14)
    together = generator.random() < 0.3
    rows = np.arange(count)
    kernels.integrate(
        bound, rules_by_degree(dimension), request, rows, tolerances, budget, together, rows, records, flags
    )
    if not np.isfinite(records[..., :-3]).all() or np.any(flags & kernels.ESTIMATED):
        return None
    value, allowance = (sum(map(arb, part.ravel().tolist())) for part in (records[..., :-5], records[..., -5:-3]))
    return (value + arb(0, 1) * allowance) / count


def try_seed(seed: int) -> dict[str, Any]:
    """Compare the enclosures of one expression with Arb's. `used` is the most of an allowance that the error takes."""
    generator = random.Random(seed)
    dimension = generator.choice((1, 2, 2, 2, 3, 3))
    with ctx.workprec(PRECISION):
        draw_domain = generator.choice((_plane, _plane, _hyperbolas, _circles) if dimension > 1 else (_plane,))
        domain = draw_domain(generator, dimension)
        grammar = Grammar(generator, float(domain.stretches[0][0]), float(domain.stretches[-1][1]))
        formula = grammar.formula(generator.randint(1, 4))
        integrand, vertices = parse(formula.text, 3, {"t": domain.t}), domain.vertices
        budgets = 1, 1 + 30 // len(vertices), 2 + 400 // len(vertices)
        found = [
            mean for budget in budgets if (mean := kernel_mean(generator, integrand, vertices, budget)) is not None
        ]
        if not found:
            return {"seed": seed, "bounded": False, "misses": 0, "decided": False, "used": 0.0}
        narrowest = min(float(mean.rad()) for mean in found)
        exact = exact_mean(formula, domain, narrowest / SHARPER)
        errors = [float(abs(exact - mean.mid()).lower() / mean.rad()) for mean in found if mean.rad() > 0]
        return {
            "seed": seed,
            "text": formula.text,
            "bounded": True,
            "misses": sum(not mean.overlaps(exact) for mean in found),
            "decided": all(mean.contains(exact) for mean in found),
            "used": max([0.0, *filter(math.isfinite, errors)]),
        }


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("count", type=int, nargs="?", default=100_000)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    options, world, rows = parser.parse_args(), MPI.COMM_WORLD, []
    for seed in range(options.first_seed + world.rank, options.first_seed + options.count, world.size):
        row = try_seed(seed)
        if row["misses"]:
            print(row, flush=True)
        rows.append([row[key] for key in ("bounded", "misses", "decided", "used")])
    bounded, misses, decided, used = np.concatenate(world.allgather(np.reshape(rows, (-1, 4)))).T
    if world.rank == 0:
        print(f"the error takes at most {used.max():.6f} of an allowance")
        counts = {
            "expressions": options.count,
            "with a proved enclosure": int(bounded.sum()),
            "**enclosures that miss Arb's ball**": int(misses.sum()),
            "expressions whose ball lies inside every enclosure": int(decided.sum()),
            "expressions whose true error takes over half of an allowance": int(np.sum(used > 0.5)),
        }
        command = f"mpirun -n {world.size} python tools/enclosures.py {options.count} {options.first_seed}"
        publish(DOCS / "accuracy.md", "enclosures", f"{count_table(counts)}\n\n{source(command)}", write=options.write)
    return int(misses.any())


if __name__ == "__main__":
    sys.exit(main())
