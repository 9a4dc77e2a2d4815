"""The judge: true intervals for any candidate, however bad. It never imports the solvers."""
