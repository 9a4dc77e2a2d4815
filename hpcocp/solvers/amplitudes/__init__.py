"""The best amplitudes, for a control that is a sum of given profiles."""
