"""One level's geometry, spaces, matrices and multigrid."""
