"""Tables of points and values."""
