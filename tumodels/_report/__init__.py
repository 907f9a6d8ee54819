"""Summaries, tables and plots, rendered from plain records."""
