"""Checks of what the bounds assume of data. Each answers proved, refuted or unknown, and unknown never passes."""
