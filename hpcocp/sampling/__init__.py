"""From samples, and from fields on other meshes, to polynomials on the cells of the first mesh."""
