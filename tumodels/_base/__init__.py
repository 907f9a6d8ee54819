"""The statsmodels classes, which delegate to a family and to its fit."""
