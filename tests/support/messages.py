"""Every warning and error in the library's source, as far as its text is written there."""

import ast
import re
from pathlib import Path

GAP = "…"  # for a value that is filled in
SENTENCE = re.compile(r"[A-Z`…].*( \S+){3}.*[\w`)…\"]\.( |$)")
PUBLIC = re.compile(r"raise \S*(Value|Type)Error")  # others without a full stop are clauses
SIMPLE = ast.Raise, ast.Expr, ast.Return, ast.Assign, ast.AnnAssign, ast.AugAssign


def messages(file: Path) -> dict[int, str]:
    """By line: each statement that raises or warns in words, or holds a whole sentence.

    Text that is given a name counts as part of the statements that use the name, if there are any.
    """
    tree = ast.parse(file.read_text("utf-8"))
    found, merged = {}, set()
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    constants = [node for node in tree.body if isinstance(node, SIMPLE)]
    for scope in [constants, *(_statements(function) for function in functions)]:
        for statement in filter(_is_message, scope):
            parts = _with_sources(statement, [*constants, *scope])
            merged |= {part.lineno for part in parts[1:]}
            text = " ".join(text for part in parts for text in _texts(part))
            if "." in text or (" " in text and PUBLIC.match(ast.unparse(statement))):
                found[statement.lineno] = text
    return {line: text for line, text in found.items() if line not in merged}


def _statements(function):
    return [node for node in ast.walk(function) if isinstance(node, SIMPLE)]


def _is_message(statement):
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant):
        return False  # a docstring
    calls = (node.func for node in ast.walk(statement) if isinstance(node, ast.Call))
    warns = any(ast.unparse(call) in ("warn", "warnings.warn") for call in calls)
    return isinstance(statement, ast.Raise) or warns or any(map(SENTENCE.search, _texts(statement)))


def _with_sources(statement, scope):
    """The statement, and those before it that give text to a name that it reads."""
    parts = [statement]
    for part in parts:
        read = _names(part, ast.Load)
        parts += [
            one
            for one in scope
            if one.lineno < part.lineno and one not in parts
            if _names(one, ast.Store) & read and " " in "".join(_texts(one))
            if not isinstance(getattr(one, "value", None), ast.List)  # of whole warnings
        ]
    return parts


def _names(statement, use):
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, use)}


def _texts(node):
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else GAP for part in node.values)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _texts(child)
