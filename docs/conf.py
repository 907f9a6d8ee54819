"""Sphinx settings."""

import doctest

import tumodels

project = "tumodels"
author = "The tumodels developers"
copyright = "2026, the tumodels developers"
release = tumodels.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1100px"}
autodoc_typehints = "none"
numpydoc_show_class_members = False

doctest_default_flags = doctest.NORMALIZE_WHITESPACE
# The objects of "Getting started", which the other pages take as given.
doctest_global_setup = """
import os
import tempfile

import matplotlib
import numpy as np
import pandas as pd
import tumodels as tum

matplotlib.use("agg")
pd.set_option("display.width", 100, "display.max_columns", 20)
persons, trips = tum.datasets.load_example()
roles = dict(work="Tw", activities=["Tf1"], expenses=["Ef1"], wage="w",
             committed_time="Tc", committed_expenses="Ec")
trip_roles = dict(trip="trip", mode="mode", time="time", cost="cost",
                  time_unit="minutes")
utility = "chosen ~ C(mode) + C(mode):time + cost"
time_model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **roles)
mode_model = tum.ModeChoiceModel.from_formula(utility, trips, **trip_roles)
base = time_model.fit()
modes = mode_model.fit(cov_type="cluster", cov_kwds={"groups": "PeID"})
joint = tum.JointTimeModeModel(time_model, mode_model, on="PeID").fit()
home, folder = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(folder.name)  # the worked study writes files
"""
doctest_global_cleanup = "os.chdir(home); folder.cleanup()"
