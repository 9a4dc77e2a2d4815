"""Sums of multiples of profiles that live on named sets, in a form that stays short if there are many."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.expressions.expression import ZERO, Expr, cellwise, polynomial, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Subset, on_mesh


class Multiple(NamedTuple):
    """The function factor × profile on some labels."""

    labels: frozenset[int]
    profile: Expr
    factor: float
    error: float  # of the factor, relatively


class ProfileSums:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.doubt = polynomial(np.zeros((mesh.local_cells, 1)), 0, np.ones(mesh.local_cells))  # zero, give or take one
        self._indicators: dict[Subset, Expr] = {}

    def of(self, multiples: Iterable[Multiple], on_facets: bool) -> Expr:
        """Return the sum. Constant profiles share one field, and others on one set share an indicator."""
        mesh = self._mesh
        parts = mesh.boundaries if on_facets else mesh.regions
        constants, errors, varying = np.zeros(parts.count), np.zeros(parts.count), dict[frozenset[int], Expr]()
        for labels, profile, factor, error in multiples:
            if labels and profile.is_constant:
                factor *= profile.value
                constants[list(labels)] += factor
                errors[list(labels)] += abs(factor) * (error + rounding.ROUNDOFF)
                errors[list(labels)] += np.abs(constants[list(labels)]) * rounding.ROUNDOFF
            elif labels:
                coefficient = factor + abs(factor) * error * self.doubt
                varying[labels] = varying.get(labels, ZERO) + coefficient * on_mesh(profile, mesh)
        result = (
            cellwise(constants[parts.labels]) + cellwise(errors[parts.labels]) * self.doubt if errors.any() else ZERO
        )
        for labels, function in varying.items():
            if (subset := Subset(labels, on_facets)) not in self._indicators:
                self._indicators[subset] = subset.indicator(mesh)
            result += where(self._indicators[subset], function, 0)
        return result
