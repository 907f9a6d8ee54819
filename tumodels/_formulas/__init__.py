"""Formulas, learnt at the fit as fixed functions of one row."""
