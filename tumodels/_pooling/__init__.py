"""Fits on multiply imputed tables, combined by Rubin's rules."""
