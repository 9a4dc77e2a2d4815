"""Error-controlled integrals of expressions over cells and facets."""
