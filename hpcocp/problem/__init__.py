"""The immutable statement of a problem. Data, control spaces, constraints and terms are small interfaces."""
