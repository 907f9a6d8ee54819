"""A fit against other specifications: nesting, tests between fits, and robustness."""
