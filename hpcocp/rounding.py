"""Every rounding constant of the Python code, each with its derivation. The kernels count theirs per operation.

All are relative errors. Counts are for tetrahedra, which have the most. They are derived to first order, and `upwards`
and `conditioning` cover the higher orders. κ is a simplex's conditioning.
"""

import math
from typing import Any

import numpy as np

ROUNDOFF = 2.0**-53  # of one operation

# Two data agree "to rounding" within this share of their size. It is a convention and no derived bound: it allows
# a few hundred operations, by us or by the program that made a field.
AGREEMENT = 256 * ROUNDOFF
# A number in an expression: its decimal digits, and a few operations on constants that the parser has folded.
CONSTANT = 4 * ROUNDOFF
ELEMENTARY_FUNCTION = 8 * ROUNDOFF  # what the system's library is trusted to, here and in the kernels
CENTRE = 4 * ROUNDOFF  # of a simplex, relative to its coordinates: 3 additions and a division
# A coefficient of a curved cell's map less its first corner, relative to the edges and the displacement: an edge, a
# node's coordinate, their product, and 4 additions.
CURVED_POINT = 7 * ROUNDOFF
# A row of the M-matrix times a vector, relative to its terms' sizes: a difference, a product, 3 additions in the cell,
# one across the facet, and taking off this allowance. The eighth covers the rounding in those sizes.
M_MATRIX_ROW = 8 * ROUNDOFF
UNDERFLOW = 2.0**-900  # absolute: each product loses at most 2⁻¹⁰⁷⁵ to underflow, and no matrix's row takes 2¹⁷⁵
MOST_HALVINGS = 128  # that lead to a point of a refined mesh, each of which rounds it once


def upwards(operations: float = 1) -> float:
    """Return the factor that makes the result of so many operations on positive numbers an upper bound.

    It covers them, its own product, and one rounding in each of two operands. An even count keeps it representable.
    """
    return 1 + 2 * math.ceil((operations + 3) / 2) * ROUNDOFF


def additions(count: int) -> float:
    """Return the most additions that one of `count` terms goes through in numpy's sum.

    It adds blocks of 128 in 8 lanes, which is 16 and then 3 additions, and adds the blocks pairwise.
    """
    return 19 + math.log2(count + 1)


def conditioning(determinant: Any, products: Any, drift: Any) -> Any:
    """Return κ, from the determinant's products summed without their signs, and what the vertices' drift may add.

    So `measure` has 4.5 times the drift, of which a slope needs 3. No constant below has over 32 κ roundings for each
    factor of a product, so the last division turns n u into n u/(1 − n u), which holds to all orders.
    """
    first_order = (products + drift / (2 * ROUNDOFF)) / determinant
    room = 1 - 32 * ROUNDOFF * first_order
    return np.divide(first_order, room, out=np.full_like(room, np.inf), where=room > 0)


def measure(conditioning: Any) -> Any:
    """Bound the error of a simplex's measure: 3 edges, 2 products, 3 additions and a division, all amplified by κ."""
    return 9 * ROUNDOFF * conditioning


def slope(conditioning: Any) -> Any:
    """Bound the error of a barycentric coordinate's gradient, relative to its products taken without their signs.

    It is a cofactor, of 2 edges, a product and a difference, divided by the measure.
    """
    return 5 * ROUNDOFF + measure(conditioning)


def gradient(conditioning: Any) -> Any:
    """Bound the error of a polynomial's gradient: a difference, times the degree, times a slope, and 2 additions."""
    return 5 * ROUNDOFF + slope(conditioning)


def flux(conditioning: Any) -> Any:
    """Bound the error of a Raviart-Thomas field's coefficients, relative to the terms that make them up.

    Averaging takes 2 operations, the division by the measure 1, the reference basis 5, and the sum over edges 4.
    """
    return 12 * ROUNDOFF + measure(conditioning)


def restriction(size: int) -> float:
    """Bound the error of a coefficient on a smaller cell: a mean of `size` others, and adding this to their errors."""
    return (size + 2) * ROUNDOFF


def product(terms: int) -> float:
    """Bound the error of a coefficient of a product of polynomials: a weight, two products, and a sum of `terms`."""
    return (terms + 3) * ROUNDOFF


def stored_field(amplification: float) -> float:
    """Bound the error of a field's coefficients: the last digits of its nodal values, amplified by the change of basis.

    The field is that of the coefficients. This lets it agree to rounding with what its values stood for.
    """
    return (amplification + 64) * ROUNDOFF


def metric(anisotropy: float) -> float:
    """Bound the error of a squared length in the metric A⁻¹, where `anisotropy` is the condition number of A.

    Inverting A costs 8 roundings times that number. The vector costs 2, its two products with the matrix 6, and A's
    scale 1.
    """
    return 17 * ROUNDOFF * anisotropy


def diameter(anisotropy: float) -> float:
    """Bound the error of a cell's squared diameter in the metric A⁻¹: |e − e′|² has four terms, and none exceeds it."""
    return 4 * metric(anisotropy)


def stretch(of_lengths: Any) -> Any:
    """Bound the error of the bound on ‖B‖₂², which is the mean of the squared edge lengths plus a seminorm of them.

    Each length errs by `of_lengths` times h², and h² ≤ ‖B‖₂². Dividing by h² and adding opposite edges count as 2 more
    roundings in each. The mean passes these errors on once, and the seminorm at most (64/9 + 4)^½ < 4 times. The
    seminorm's square then takes 8 operations, which the root halves, and the root 1; the mean takes fewer. Their sum
    takes 1, the product with h² 1, and adding this allowance 2.
    """
    return 5 * (of_lengths + 2 * ROUNDOFF) + 9 * ROUNDOFF


def least_eigenvalue(anisotropy: Any) -> Any:
    """Bound the error of the least eigenvalue of C⁻¹A, relative to the largest in size. `anisotropy` is that of C.

    C's eigenvectors and the final eigenvalues each take LAPACK's backward error, of at most 20 roundings for a 3 × 3
    matrix. Forming A and its two products take 8 on each entry, which is 24 in norm. The whitening amplifies them all.
    """
    return 64 * ROUNDOFF * anisotropy


def whitened_deformation(dimension: int) -> float:
    """Bound the error in the norm of L⁻¹FW, relative to the product of the three Frobenius norms.

    Each of the two products takes d operations. Squaring the matrix takes d more, which a root halves; the bound on its
    largest eigenvalue is a sum of positive terms, with fewer than d² + 8.
    """
    return (4 * dimension + dimension**2 + 8) * ROUNDOFF


def square(conditioning: Any) -> Any:
    """Bound the error of an integrated square, apart from the rounding in the function itself.

    The square and its weight take 8 operations, the rule's weights 120, a block's sum 19, and a piece's share 50.
    A root, and its square, take 6.
    """
    return 203 * ROUNDOFF + measure(conditioning)


def stiffness_entry(dimension: int, conditioning: Any) -> Any:
    """Bound the error of an entry of a Crouzeix-Raviart element matrix, relative to |K| ‖A‖ max |∇λ_i|².

    A product |K| A∇λ_i·∇λ_j has two slopes, the measure and 7 operations. An entry is d² times a sum of up to d²
    of them, which takes up to 9 more. A's scale takes one.
    """
    return dimension**4 * (2 * slope(conditioning) + measure(conditioning) + 17 * ROUNDOFF)


def saddle_point_entry(dimension: int, conditioning: float) -> float:
    """Bound the error of a Crouzeix-Raviart mass matrix's entry, or of a wall's term, relative to the terms' sizes.

    Besides the measure's, a coefficient takes up to 12 operations, a reference tensor and the sum over a cell's facets
    5, and the parameter and the sum of the terms 3. The change of basis takes 8, but only where the coefficient takes
    1. It cancels by less than (2d)².
    """
    return (2 * dimension) ** 2 * (measure(conditioning) + 24 * ROUNDOFF)


def front(count: int) -> tuple[float, float]:
    """Bound the error of an entry of F − PᵀP + NᵀN, relative to |F|, and to |P|ᵀ|P| + |N|ᵀ|N|.

    An entry of F has been rounded once, and goes through both additions. P and N have `count` rows, so a product goes
    through at most `count` operations in its scalar product, in whatever order, and through both additions.
    """
    return 3 * ROUNDOFF * upwards(3), (count + 2) * ROUNDOFF * upwards(count + 2)


def cholesky(factor_entries: int, size: int) -> float:
    """Return a γ_F such that K − σM is positive definite if the computed K − σM − γ_F diag K has positive pivots.

    After S. M. Rump, "Verification of positive definiteness". Let row i of the factor have w_i entries, and let
    d_i² be K's diagonal. Without pivoting, the factors are those of a matrix whose entry ij is off by at most
    ((w_i + 16)(w_j + 16))^½ u d_i d_j. Of the 16, the pivots take 4, and adding up the cells and the terms 4. By Cauchy
    and Schwarz that changes xᵀKx by at most Σ (w_i + 16) u times Σ d_i² x_i². The mass matrix has errors of up to
    70 u d_i d_j, but in at most 7 entries of a row. The other 8 for each of at least 64 rows cover those.
    """
    first_order = (factor_entries + 16 * size) * ROUNDOFF
    return first_order / (1 - first_order)
