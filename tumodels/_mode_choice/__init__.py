"""The mode choice model."""
