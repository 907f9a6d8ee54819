"""Sphinx settings."""

import doctest
import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import tumodels

project = "tumodels"
author = "The tumodels developers"
copyright = "2026, the tumodels developers"
release = tumodels.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
html_title = f"tumodels {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

doctest_default_flags = doctest.NORMALIZE_WHITESPACE
# The objects of the first tutorial, which the how-to pages take as given.
doctest_global_setup = """
import os
import shutil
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
mode_model = tum.ModeChoiceModel.from_formula(
    utility, trips, person="PeID", **trip_roles)
base, modes = time_model.fit(cov_type="HC0"), mode_model.fit()
joint = tum.JointTimeModeModel(time_model, mode_model, on="PeID").fit()
home, folder = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(folder.name)  # the examples write files
"""
doctest_global_cleanup = """
os.chdir(home)
for name in os.listdir(folder.name):
    if name.endswith(".png") and "TUMODELS_FIGURES" in os.environ:
        shutil.copy(os.path.join(folder.name, name), os.environ["TUMODELS_FIGURES"])
folder.cleanup()
"""


def mathml(latex, as_block):
    # Chromium leaves no space between a function and its argument.
    spaced = '<mo lspace="0" rspace="0.17em">&ApplyFunction;'
    latex = re.sub(r"(?<=[\w})]) (?=\\(log|exp)\b)", r" \\, ", latex)
    return tex2mathml(latex, as_block).replace("<mo>&ApplyFunction;", spaced)


def inline_math(translator, node):
    translator.body.append(mathml(node.astext(), as_block=False))
    raise nodes.SkipNode


def block_math(translator, node):
    equations = (part for part in node.astext().split("\n\n") if part.strip())
    typeset = "".join(mathml(part, as_block=True) for part in equations)
    translator.body.append(f'<div class="math">{typeset}</div>')
    raise nodes.SkipNode


def setup(app):
    # Browsers typeset MathML themselves, so equations need no script and no network.
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
