"""Likelihoods that are integrals over normal effects."""
