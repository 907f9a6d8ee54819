"""From tables of trips to checked arrays."""
