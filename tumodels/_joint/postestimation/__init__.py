"""What follows from a joint fit: notes, marginal coefficients and scenarios."""
