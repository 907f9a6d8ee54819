"""What follows from a fit: probabilities, willingness to pay, welfare and scenarios."""
