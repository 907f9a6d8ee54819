"""Formulas, learnt at the fit as fixed functions of one row.

`parsing` finds the names in each factor's code, and `variables` resolves them to
columns or to the user's objects. `learning` rewrites the code into an `Expression`, in
which statistics such as ``x.mean()`` keep their values from the fit. A `Factor`
evaluates and differentiates one, and an `Encoder` multiplies factors into the design
matrix.
"""
