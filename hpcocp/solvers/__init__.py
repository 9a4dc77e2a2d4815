"""Solvers propose candidates. A mistake here can widen an interval, but not falsify it."""
