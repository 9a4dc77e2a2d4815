"""The immutable statement of a problem. Operators, data, control spaces, constraints and terms are small interfaces."""
