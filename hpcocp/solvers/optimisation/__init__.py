"""Newton's method for a control that is a function, with its box, its L¹ term and its constraints."""
