"""Analyses that fit or drive several models."""
