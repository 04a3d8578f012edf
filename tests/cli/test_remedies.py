"""Every message in the source leaves its options, functions and Python for the command to spell."""

import ast
import re
from string import Formatter

import pytest

import mslt_xr as mx
from tests.support import ROOT

MESSAGES = {"InputError", "InputWarning", "AccuracyWarning", "Message", "Damaged"}
MESSAGES |= {"warn", "warn_of_accuracy"}
#: A name with no underscore, such as cohort or draw, is also a word of English.
FUNCTIONS = "|".join(name for name in mx.__all__ if "_" in name.strip("_"))
OPTION_OR_CODE = r"\b[a-z_]+=(?!=)|\b(?:mx|xr|np|pd)\.\w|\.[a-z_]+\("
IN_A_CAUSE = re.compile(rf"(?:^|[.:;,] |\bor )(?:[Pp]ass|[Uu]se|[Aa]dd) [^.]*(?:{OPTION_OR_CODE})")
IN_A_REMEDY = re.compile(rf"{OPTION_OR_CODE}|\b(?:{FUNCTIONS})\b|(?<!\w)--[a-z]")


def texts_in(node):
    """Give the words that an argument may be. The fields of an f-string are left out."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return [node.value]
    if isinstance(node, ast.JoinedStr):
        return [
            "".join(part.value if isinstance(part, ast.Constant) else "#" for part in node.values)
        ]
    if isinstance(node, ast.IfExp):
        return texts_in(node.body) + texts_in(node.orelse)
    return texts_in(node.left) + texts_in(node.right) if isinstance(node, ast.BinOp) else []


def faults_in(source):
    for call in ast.walk(ast.parse(source)):
        name = ast.unparse(call.func) if isinstance(call, ast.Call) else None
        if name == "warnings.warn" and texts_in(call.args[0]):
            yield call.lineno, "a warning with no class of ours"
        if name not in {*MESSAGES, "Remedy"}:
            continue
        causes, remedies = (
            ([], call.args[:1]) if name == "Remedy" else (call.args[:1], call.args[1:2])
        )
        for text in (text for cause in causes for text in texts_in(cause)):
            if found := IN_A_CAUSE.search(text):
                yield call.lineno, f"advice in the cause: {found[0]}"
        for text in (text for remedy in remedies for text in texts_in(remedy)):
            words = "#".join(words for words, *_ in Formatter().parse(text))
            if found := IN_A_REMEDY.search(words):
                yield call.lineno, f"plain words: {found[0]}"


@pytest.mark.xfail(reason="messages are being converted")
def test_no_remedy_has_python_as_plain_words():
    faults = [
        f"{path.relative_to(ROOT)}:{line}: {fault}"
        for path in sorted(ROOT.glob("mslt_xr/**/*.py"))
        for line, fault in faults_in(path.read_text(encoding="utf-8"))
    ]
    assert not faults, "\n".join(faults)


def test_the_search_finds_each_kind_of_fault():
    source = """
InputError("Odd.", "Pass {missing}, or use {read_rates()}.")
InputError("Odd. Pass missing='zero'.")
warn("Odd.", f"Use read_rates on {path}.")
Remedy("Use .sel(age=1).")
warnings.warn("Odd.")
"""
    assert sorted(line for line, _ in faults_in(source)) == [3, 4, 5, 6]
