"""The mode choice model: multinomial, nested and mixed logit.

The trips pass through these containers, each made from an earlier one:

``ChoiceSets``
    Every row of the user's table, as codes of trips and modes, while it is checked.
``DesignMatrix``
    The rows of the ChoiceSets that are available and pass the checks, as arrays.
``EncodedTable``
    A DesignMatrix with the rows and labels that it came from. It has no choices.
``ChoiceSample``
    The EncodedTable of the fit, with the choices and the weights.
``DifferencedBlock``
    Some trips of a ChoiceSample, relative to the chosen mode, for the likelihood.
``Demand``
    An EncodedTable, of the fit or of a scenario, with its trips numbered as in the
    ChoiceSample, for prediction.
``WeightedTrips``
    The Demand of the fit, with the unit and the weight that a model gives each trip.
"""
