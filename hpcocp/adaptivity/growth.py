"""How much larger a level may be than the one before, and how much it should gain."""

GROWTH = 2.5  # of the unknowns per level, so that the last level dominates the cost
LEAST_GROWTH = 1.25  # that is worth a level
LEAST_ROOM = 1.1  # a smaller growth that max_dofs leaves is used only by a level that may meet the tolerance
FULL = 0.85  # of the growth that max_dofs allows, which a last level should reach
AIM = 0.6  # of the tolerance, for a last level
NEAR_AIM = 0.85  # the same after a near miss, since a short step errs less


def finishing_share(excess: float) -> float:
    """Return the share of its gap that a last level may keep, if that gap is `excess` times too wide."""
    return max(AIM, NEAR_AIM / excess**2) / excess
