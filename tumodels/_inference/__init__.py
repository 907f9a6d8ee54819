"""Covariance and resampling, for any likelihood."""
