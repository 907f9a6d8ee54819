"""Likelihoods and the search for their maximum, in numpy alone."""
