"""Means over people and trips, and comparisons of two states of the world."""
