"""Collective errors, data exchange and checked Krylov solves."""
