"""The logit, the nested logit and the mixed logit, with their derivatives."""
