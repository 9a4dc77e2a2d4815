"""The judge: true intervals from any numbers that a solver hands over. It never imports the solvers.

Read it beside docs/mathematics.md. The formulas come first:

    bound        the numbers of the formulas: `upper` is the bound, and arithmetic rounds upwards
    spaces       the problem on one mesh, and the names that the formulas use
    certificate  what a solver hands over
    admit        makes that conforming and admissible
    majorant     M, the bound on a residual, with `by_parts` and the local constants of problem/operator.py
    cost         Λ, B, and the intervals for J(v) and J*, with v̂ and G_j of problem/control.py
    remainder    how far the cost can lie from Λ: the rows of the table
    shortfall    the lower bound on J* in its last row
    errors       N and N*, the errors in the norms of the terms and of the control
    duality      their sharp bounds, in the norms of `gauges`
    amplitudes   the lower bound on J* where the control has amplitudes
    readings     the terms of the cost, and the misfits of the true state
    conclusions  every other interval that is printed

They rest on the others:

    constants    c_Ω and c_Γ, on a mesh from `coarse` and `anchors`
    enclosure    one of them on one mesh: from above by `relaxation` with `inertia` or `m_matrix`, from below by `mode`
    floating     sharper bounds where there is no Γ_D, and c and h are weak
    profiles     the amplitudes' norms, and their uses of the budgets
    gram         the products of their profiles, and by `convexity` the d_i that α gives them
    lifting      how the state meets y_D
    duality_constant   C_H and C_R, by the inertia of `bordered`, on the mesh that `renewal` picks
    elimination  the proof of that inertia
    regular      the state's error in L² on a box, without a factorisation
    given        a control from outside; `recipe` checks one from a solver
    integrals    the norms and integrals of the formulas, with their allowances
    gap          where the gap comes from, for refinement. No interval depends on it
"""
