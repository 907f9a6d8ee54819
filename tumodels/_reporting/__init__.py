"""Tables that compare fitted models."""
