"""Case files, mesh files and control files in."""
