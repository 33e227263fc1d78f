"""Column names inside formulas.

Before a formula is parsed, each column's name is replaced by a token that is a plain Python
identifier. Then `Reaction Time`, `a.b`, `class` or a column called `gap` can stand anywhere.
"""

import ast
import keyword
import re
from collections.abc import Collection

from ...runtime.errors import suggestion

_TOKEN = re.compile(r"_gzt_([0-9a-f]*)_")
STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_PIECE = re.compile(
    rf"`(?P<quoted>[^`]*)`|Q\(\s*(?P<q>{STRING})\s*\)|{STRING}"
    rf"|%in%|{NUMBER}|(?P<name>[\w.]+)|.",
    re.DOTALL,
)
_SPACED = re.compile(r"[\w.]+(?: +[\w.]+)+")
_CALL_OR_KEYWORD = re.compile(r"\s*(?:\(|=(?!=))")
_MODULES = ("np", "contr")


def token(column: str) -> str:
    """The identifier that stands for a column."""
    return f"_gzt_{column.encode().hex()}_"


def _column(match: re.Match[str]) -> str:
    return bytes.fromhex(match[1]).decode()


def columns_in(code: str) -> list[str]:
    """The columns that some code refers to, in order."""
    return list(dict.fromkeys(map(_column, _TOKEN.finditer(code))))


def column_of(code: str) -> str | None:
    """The column that the code consists of, if it is nothing more."""
    match = _TOKEN.fullmatch(code)
    return _column(match) if match else None


def quoted(column: str) -> str:
    """A column's name as it can be written in any formula."""
    if column.isidentifier() and not keyword.iskeyword(column):
        return column
    return f"Q({column!r})" if "`" in column else f"`{column}`"


def shown(code: str) -> str:
    """Code with its columns named as in the data."""
    return _TOKEN.sub(_column, code)


def written(code: str) -> str:
    """Code as a formula that can be parsed again."""
    return _TOKEN.sub(lambda match: quoted(_column(match)), code)


def protect(text: str, columns: Collection[str]) -> str:
    """Replace the columns in a formula by tokens, and R's `^` by `**`."""
    spaced = [name for name in columns if " " in name and _SPACED.fullmatch(name)]
    spaced.sort(key=len, reverse=True)
    pieces = []
    position = 0
    while match := _PIECE.match(text, position):
        piece = match[0]
        end = match.end()
        long = next((name for name in spaced if _starts(text, position, name)), None)
        if long:
            piece = token(long)
            end = position + len(long)
        elif match["quoted"] is not None or match["q"]:
            name = ast.literal_eval(match["q"]) if match["q"] else match["quoted"]
            if name not in columns:
                raise ValueError(f"The data have no column {name!r}. {suggestion(name, columns)}")
            piece = token(name)
        elif match["name"] and not text[:position].endswith((")", "]", "`")):
            piece = _name(piece, bool(_CALL_OR_KEYWORD.match(text, end)), columns)
        pieces.append({"^": "**", "\n": " "}.get(piece, piece))
        position = end
    return "".join(pieces)


def _starts(text: str, position: int, name: str) -> bool:
    after = text[position + len(name) :][:1]
    return text.startswith(name, position) and not re.match(r"\w", after)


def _name(name: str, called: bool, columns: Collection[str]) -> str:
    """A word of a formula, with a token for the column that it is, or whose method it calls."""
    if name in columns and not called:
        return token(name)
    if re.fullmatch(r"\d+L", name):
        return name[:-1]
    owner, dot, attribute = name.rpartition(".")
    while owner and owner not in columns:
        owner, dot, more = owner.rpartition(".")
        attribute = f"{more}.{attribute}"
    if called and owner and owner not in _MODULES:
        return token(owner) + dot + attribute
    if not called and name.split(".")[0] not in _MODULES and not name.isidentifier():
        if name == ".":
            raise ValueError("A formula cannot use '.' for the other columns; name each one.")
        raise ValueError(f"The data have no column {name!r}. {suggestion(name, columns)}")
    return name
