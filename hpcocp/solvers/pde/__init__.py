"""The state equation on one mesh: its matrices, its loads, its solves and the equilibration of its flux."""
