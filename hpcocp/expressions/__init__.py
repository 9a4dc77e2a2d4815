"""Data as expressions: one tape that gives values, gradients, kinks and intervals on cells."""
