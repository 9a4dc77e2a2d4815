"""The majorant M: a bound on the energy norm of an error, from any flux."""
