"""Collective errors, the abort, and data exchange."""
