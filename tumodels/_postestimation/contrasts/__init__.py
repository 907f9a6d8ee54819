"""Tests of values of time against each other, against a number, or between segments."""
