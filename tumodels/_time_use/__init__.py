"""The time assignment model."""
