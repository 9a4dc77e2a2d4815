"""Collective errors, the abort, data exchange and checked Krylov solves."""
