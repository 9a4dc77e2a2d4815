"""The terms of the cost that depend on the state. Each kind is one file."""
