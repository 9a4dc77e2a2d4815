"""The judge: true intervals from any numbers that a solver hands over. It never imports the solvers.

Start at `judge.py`, and read it beside docs/mathematics/, which has a page for each folder.
"""
