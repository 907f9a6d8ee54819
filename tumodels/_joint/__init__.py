"""Lee's joint model of time assignment and mode choice."""
