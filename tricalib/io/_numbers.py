"""Numbers as people and instruments write them.

A cell such as ``0,5``, ``12.25`` or ``1.234,5`` can mean only one number. Only a cell such as
``1,234`` can mean two, and the other cells of its file decide which.
"""

import math
import re
import unicodedata
from collections.abc import Iterable

from tricalib.io._problems import Refusal, quoted

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+){_EXPONENT}", re.ASCII)
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<group>[., '\u2019])\d{3}(?:(?P=group)\d{3})*)"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<fraction>\d*))?",
    re.ASCII,
)
_OTHER = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell
    # Raised and lowered digits stay as they are: 10 to the third is not 103.
    plain = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    )
    return "".join(plain).replace("\u2212", "-").strip()


def is_number(cell: str) -> bool:
    cell = cell if cell.isascii() else _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def to_number(cell: str, decimal: str | None, row: int | None = None) -> float | None:
    """The value of a stripped cell, or None for text. ``decimal`` settles the two-way cells."""
    cell = _tidy(cell)
    if two_ways := _TWO_WAYS.fullmatch(cell):
        mark = two_ways[1]
        if decimal is None:
            raise Refusal(
                f"{quoted(cell)} may be {cell.replace(mark, '.')} with a decimal mark or "
                f"{cell.replace(mark, '')} with a thousands mark. Set the option decimal to '.' "
                "or ','.",
                row,
            )
        return float(cell.replace(mark, "." if mark == decimal else ""))
    if _PLAIN.fullmatch(cell):
        value = float(cell.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(cell):
        value = float(
            f"{grouped['whole'].replace(grouped['group'], '')}.{grouped['fraction'] or 0}"
        )
    else:
        return None
    return value if math.isfinite(value) else None


def find_decimal(cells: Iterable[str], stated: str | None, usual: str | None) -> str | None:
    """The decimal mark that reads the two-way cells, or None where that would be a guess.

    What the cells prove comes first, then what the user ``stated``, then the mark that is
    ``usual`` with the file's separator.
    """
    proved: set[str] = set()
    doubted, grouping = set(), False
    for cell in map(_tidy, cells):
        if two_ways := _TWO_WAYS.fullmatch(cell):
            doubted.add(two_ways[1])
        elif _PLAIN.fullmatch(cell):
            proved.update(mark for mark in ".," if mark in cell)
        elif grouped := _GROUPED.fullmatch(cell):
            if grouped["group"] in _OTHER:
                proved.add(_OTHER[grouped["group"]])
                grouping = True
            elif grouped["mark"]:
                proved.add(grouped["mark"])
    if len(proved) == 1 and (grouping or doubted <= proved):
        return proved.pop()
    return stated or (usual if not proved and doubted <= {usual} else None)


def usual_decimal(separator: str | None) -> str:
    return "," if separator == ";" else "."


def proves_decimal(text: str, mark: str) -> bool:
    """Whether ``mark`` stands somewhere in ``text`` where no thousands mark could."""
    m = re.escape(mark)
    return bool(re.search(rf"{m}(?:(?!\d{{3}})|\d{{3}}[\deE]|(?<=\d{{4}}{m})|(?<=\D0{m}))", text))
