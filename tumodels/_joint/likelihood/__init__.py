"""The two joint likelihoods: with Lee's term, and with person effects."""
