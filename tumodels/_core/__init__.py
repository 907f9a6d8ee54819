"""What the three models share: data checks, search, inference and storage."""
