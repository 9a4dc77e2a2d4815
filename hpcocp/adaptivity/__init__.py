"""The loop over levels. It knows no files."""
