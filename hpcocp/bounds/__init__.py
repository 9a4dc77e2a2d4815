"""The judge: true intervals from any numbers that a solver hands over. It never imports the solvers.

Read it beside docs/mathematics.md, in this order:

    certificate  what a solver hands over
    admit        makes that conforming and admissible, with `lifting` for y_D and `given` for a control from outside
    majorant     M, the bound on a residual
    remainder    how far the cost can lie from Λ; `duality` sharpens one term
    cost         Λ, the bracket B, and the intervals for J(v) and J*
    conclusions  every other interval that is printed
    constants    c_Ω and c_Γ, with `eigenvalue` and `coarse`

`spaces` holds the problem on one mesh. `bound`, `integrals` and `gap` keep the books of quadrature and rounding, so
that the formulas need not.
"""
