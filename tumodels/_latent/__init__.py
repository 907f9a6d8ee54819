"""Latent classes of people, over the time model or the logit."""
