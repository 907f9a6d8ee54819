"""What a family of models supplies, and all that follows from a fit of it."""
