"""Warnings and notes are records with codes, which the manual lists."""

import ast
import json
import pickle
import re
from pathlib import Path

import pytest

import tumodels as tum
from tumodels._messages import Message
from tumodels._pooling.imputations import _POOLED_ADVICE

ROOT = Path(__file__).parents[1]
NODES = [
    node
    for path in sorted((ROOT / "tumodels").rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]
CALLS = [node for node in NODES if isinstance(node, ast.Call)]


def name_of(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


def code_of(call):
    """The expression for the code that a call gives to a message or a finding."""
    if name_of(call) == "Message" and call.args:
        return call.args[0]
    if name_of(call) in ("Message", "add", "_warn"):
        return next((item.value for item in call.keywords if item.arg == "code"), None)
    return None


def strings_in(nodes):
    parts = (part for node in nodes for part in ast.walk(node))
    return {part.value for part in parts if isinstance(part, ast.Constant)}


GIVEN = list(filter(None, map(code_of, CALLS)))
CODES = strings_in(GIVEN)


def test_the_manual_lists_every_code_and_no_other():
    page = (ROOT / "docs" / "reference" / "messages.rst").read_text("utf-8")
    assert sorted(re.findall(r":code:`(.*?)`", page)) == sorted(CODES)


def test_codes_are_literals_in_snake_case():
    passed_on = {ast.unparse(n) for n in GIVEN if not isinstance(n, ast.Constant)}
    assert passed_on <= {"code", "finding.code"}
    assert all(re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", code) for code in CODES)


def test_every_warning_about_rows_has_a_code():
    lacking = [
        ast.unparse(call)
        for call in CALLS
        if name_of(call) == "add"
        and "warn" in strings_in([*call.args, *call.keywords])
        and code_of(call) is None
    ]
    assert lacking == []


def test_the_codes_that_are_looked_for_exist():
    compared = [
        side
        for node in NODES
        if isinstance(node, ast.Compare) and getattr(node.left, "attr", "") == "code"
        for side in node.comparators
    ]
    announced = [arg for c in CALLS if name_of(c) == "announce" for arg in c.args]
    assert strings_in(compared + announced) | set(_POOLED_ADVICE) <= CODES


def test_a_message_reads_as_its_text_and_keeps_its_fields():
    message = Message("odd", "It is odd.", "Very.", "Look.", "(index 3)", "w")
    assert message == "It is odd (index 3). Very. Look."
    assert json.loads(json.dumps(message)) == message
    assert vars(pickle.loads(pickle.dumps(message))) == vars(message)
    in_class = message.about("Class 2").brief()
    assert (in_class, in_class.code) == ("Class 2: It is odd.", "odd")
    assert in_class.subject != message.subject
    both = message.followed_by(Message("more", "So is this.", advice="Wait."))
    assert both == "It is odd (index 3). Very. So is this. Look. Wait."


def test_users_get_the_codes(time_fit):
    with pytest.warns(tum.DataWarning) as caught:
        table = time_fit.values_of_time(nrep=10)
    assert caught[0].message.args[0].code == "idle_argument"
    for own in (table, table.round(1), pickle.loads(pickle.dumps(table))):
        assert [note.code for note in own.attrs["notes"]] == ["unit"]
        assert [key.kind for key in own.attrs["keys"]] == list(own.index)
    json.dumps(table.attrs)  # as to_parquet does
