"""Every message in the source leaves its options, functions and Python for the command to spell."""

import ast
import re

import mslt_xr as mx
from tests.support import ROOT

MESSAGES = {"InputError", "InputWarning", "AccuracyWarning", "Message", "Damaged"}
MESSAGES |= {"warn", "warn_of_accuracy"}
#: A name with no underscore, such as cohort or draw, is also a word of English.
FUNCTIONS = "|".join(name for name in mx.__all__ if "_" in name.strip("_"))
OPTION_OR_CODE = re.compile(r"(?<![\w{-])[a-z_]{2,}=(?!=)|\b(?:mx|xr|np|pd)\.\w|\.[a-z_]+\(")
FUNCTION_OR_FLAG = re.compile(rf"(?<!{{)\b(?:{FUNCTIONS})\b|(?<!\w)--[a-z]")
AS_TYPED = {"Code", "flag"}
#: These are about arguments that the command does not have.
PYTHON_ONLY = ["inputs/schedules/ddmslt.py", "inputs/tabulate/schedule.py", "plot/parts/words.py"]
SENTENCE = re.compile(r"[A-Za-z]{2,} [a-z]{2,}")


def words_of(node):
    """Give the words of a text in the source, or None. The fields of an f-string are left out."""
    if isinstance(node, ast.JoinedStr):
        return "".join(words_of(part) or "#" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def texts_in(node):
    """Give each text with its line, but for docstrings, the flags' help and `Code`."""
    is_docstring = isinstance(node, ast.Expr) and words_of(node.value)
    if is_docstring or (isinstance(node, ast.Call) and ast.unparse(node.func) in AS_TYPED):
        return
    if words := words_of(node):
        yield node.lineno, words
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def faults_in(source):
    """A cause is often put together far from its message, so every sentence is searched."""
    tree = ast.parse(source)
    for line, words in texts_in(tree):
        if SENTENCE.search(words) and (found := OPTION_OR_CODE.search(words)):
            yield line, f"Python as plain words: {found[0]}"
    for call in ast.walk(tree):
        name = ast.unparse(call.func) if isinstance(call, ast.Call) else None
        if name == "warnings.warn" and words_of(call.args[0]):
            yield call.lineno, "a warning with no class of ours"
        remedies = call.args[:1] if name == "Remedy" else call.args[1:2] if name in MESSAGES else []
        for line, words in (text for remedy in remedies for text in texts_in(remedy)):
            if found := FUNCTION_OR_FLAG.search(words):
                yield line, f"a remedy with {found[0]} as plain words"


def test_no_message_has_python_as_plain_words():
    faults = [
        f"{path.relative_to(ROOT)}:{line}: {fault}"
        for path in sorted(ROOT.glob("mslt_xr/**/*.py"))
        if not any(map(path.match, PYTHON_ONLY))
        for line, fault in faults_in(path.read_text(encoding="utf-8"))
    ]
    assert not faults, "\n".join(faults)


def test_the_search_finds_each_kind_of_fault():
    source = """
InputError("Odd.", "Pass {missing}, use {read_rates()}, or use {}.", Code(".sel(age=1) or so"))
InputError("It is odd. Pass missing='zero'.")
warn("Odd.", f"Use read_rates on {path}.")
Remedy("Then use .sel(age=1).")
warnings.warn("Odd.")
cause = f"{name} is odd with step={step}."
"""
    assert sorted(line for line, _ in faults_in(source)) == [3, 4, 5, 6, 7]
