"""A distributed simplicial mesh with named parts: shapes, refinement and rebalancing."""
