"""Solvers propose certificates. A mistake here can widen an interval, but not falsify it.

pde/           the state equation on one mesh: its matrices, its solves, and the equilibration of its flux
kkt/           the discrete optimality systems, with their Jacobians and preconditioners
optimisation/  Newton's method on those systems, for a control that is a function
amplitudes/    the quadratic program for a control that is a sum of given profiles
paper/         the paper's two algorithms
limit_rows.py  the outputs' hard limits, as rows for either of those
proposal.py    a certificate from Newton's solution, or for a given control; start reading here
"""
