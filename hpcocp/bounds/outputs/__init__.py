"""Outputs: their functionals, their intervals for the true state, their share of the cost, and their hard limits."""
