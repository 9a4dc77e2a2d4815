"""Enclosures of the constants c_Ω and c_Γ of Friedrichs and of the trace, which are eigenvalue problems."""
