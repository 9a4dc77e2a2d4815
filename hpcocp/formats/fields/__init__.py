"""Finite element fields of other programs, as polynomials on simplices."""
