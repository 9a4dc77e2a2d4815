"""The intervals for the cost J(v) and for the optimal cost J*, and all that follows from them."""
