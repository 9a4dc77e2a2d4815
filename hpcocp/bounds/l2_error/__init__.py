"""Bounds on errors in L² by duality, and the proof of their constants C_H and C_R."""
