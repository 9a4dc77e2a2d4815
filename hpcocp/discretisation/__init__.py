"""Finite element spaces on a mesh. They know no problem, and their functions are conforming for any numbers."""
