"""Summaries, results, fields and reports out."""
