"""The lower bound for a control that is a sum of given profiles, and intervals for the optimal amplitudes."""
