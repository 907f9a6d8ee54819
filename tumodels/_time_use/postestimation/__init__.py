"""What follows from a fit: values, warnings, tables, plots and scenarios."""
