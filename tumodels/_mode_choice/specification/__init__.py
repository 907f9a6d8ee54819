"""What the user asked for: options, the utility and its random coefficients."""
