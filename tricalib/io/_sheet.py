"""What the columns and rows of a sample sheet mean."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PureWindowsPath

from tricalib.io._numbers import find_decimal, is_number, to_number
from tricalib.io._paths import fold
from tricalib.io._problems import Refusal, quoted
from tricalib.io._sheet_cells import Rows, SheetCells, as_text, role_of
from tricalib.io._workbook import UNCALCULATED, Cell, not_a_number

_UNIT = (
    r"(?:[fpnu\u00b5\u03bcm]?(?:M|mol|g)|pp[mbt]|%|I?U)"
    r"(?:\s*[/ \u00b7]\s*\d*\s*[u\u00b5\u03bcmdk]?(?:[Ll]|g|m3)(?:\^?-1|\u207b\u00b9)?)?"
)
_HEADING_UNIT = re.compile(rf"(?:[(\[\uff08]|/|,|\sin\s)\s*({_UNIT})\s*[)\]\uff09]?$")
_NO_VALUE = {"", "na", "nan", "?", "unknown"}
_STANDARD = {"standard", "std", "cal", "calibration", "calibrant"}
_NOT_STANDARD = {"unknown", "unk", "sample", "test", "qc", "validation", "control"}


@dataclass
class Entry:
    """One row. ``concentrations`` is None for an unknown."""

    row: int
    file: str
    name: str
    blank: str
    dilution: float = 1.0
    concentrations: list[float] | None = None


@dataclass
class Findings:
    """What there is to say about a sheet and its files."""

    problems: list[Refusal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def refuse(self, reason: str, row: int | None = None) -> None:
        self.problems.append(Refusal(reason, row))


class Sheet:
    """The entries of a sheet. Every problem goes to ``findings``, and reading goes on."""

    def __init__(
        self,
        cells: SheetCells,
        findings: Findings,
        analytes: Sequence[str] | None,
        decimal: str | None,
        empty_as_zero: bool,
    ) -> None:
        self._findings, self._empty_as_zero = findings, empty_as_zero
        (self._header_row, header), *rows = cells.rows
        self._headings = [
            unicodedata.normalize("NFC", " ".join(as_text(c).split())) for c in header
        ]
        while not self._headings[-1]:
            self._headings.pop()
        rows = [(n, row) for n, row in rows if not as_text(row[0]).startswith("# ")]
        rows = [(n, row + [""] * (len(self._headings) - len(row))) for n, row in rows]
        self._roles: dict[str, int] = {}
        self._columns = self._assign_columns(rows, analytes)
        unit_row = rows.pop(0)[1] if rows and self._is_unit_row(rows[0][1]) else None
        self._drop_empty_columns(rows)
        self.analytes = [self._headings[j] for j in self._columns]
        self.units = {
            self._headings[j]: unit for j in self._columns if (unit := self._unit(j, unit_row))
        }
        numeric = self._columns + [j for role, j in self._roles.items() if role == "dilution"]
        texts = (cell for _, row in rows for j in numeric if isinstance(cell := row[j], str))
        self._decimal = find_decimal(texts, decimal, cells.usual_decimal)
        self.entries = [entry for number, row in rows if (entry := self._entry(number, row))]
        _name_uniquely(self.entries)
        if not self._columns:
            findings.refuse(
                "no row has a concentration. Add a column for each analyte, and fill it in for "
                "the standards.",
                self._header_row,
            )

    def _assign_columns(self, rows: Rows, wanted: Sequence[str] | None) -> list[int]:
        columns, seen = [], set()
        asked = {fold(name) for name in wanted or ()}
        for j, heading in enumerate(self._headings):
            chosen = asked & _spellings(heading)
            role = None if chosen else role_of(heading)
            if not heading:
                values = [as_text(row[j]) for _, row in rows]
                counts = [[str(k + first) for k in range(len(rows))] for first in (0, 1)]
                if wanted is None and any(values) and not (j == 0 and values in counts):
                    self._findings.refuse(
                        f"column {j + 1} has values but no heading. Name or delete it.",
                        self._header_row,
                    )
            elif (
                role == "remark"
                or (role == "sample" and role in seen)
                or (role is None and wanted is not None and not chosen)
            ):
                self._findings.notes.append(f"The column {heading!r} was not used.")
            elif (role or fold(heading)) in seen:
                self._findings.refuse(
                    f"{quoted(heading)} is a second {role or 'such'} column. Rename or delete it.",
                    self._header_row,
                )
            elif role:
                self._roles[role] = j
            elif not chosen and _only_words([as_text(row[j]) for _, row in rows]):
                self._findings.doubts.append(f"The column {heading!r} is text and was not used.")
            else:
                columns.append(j)
            seen.add(role or fold(heading))
        for name in wanted or ():
            if not any(fold(name) in _spellings(self._headings[j]) for j in columns):
                self._findings.refuse(
                    f"there is no column {name!r}. Choose analytes from {self._headings}.",
                    self._header_row,
                )
        return columns

    def _text(self, row: list[Cell], role: str) -> str:
        return as_text(row[self._roles[role]]) if role in self._roles else ""

    def _is_unit_row(self, row: list[Cell]) -> bool:
        cells = [as_text(row[j]) for j in self._columns]
        unnamed = fold(self._text(row, "file")).strip("-()[]") in ("", "unit", "units")
        return unnamed and any(cells) and not any(map(is_number, cells))

    def _unit(self, column: int, unit_row: list[Cell] | None) -> str:
        if found := _HEADING_UNIT.search(self._headings[column][-60:]):
            return found[1]
        return as_text(unit_row[column]).strip("()[]") if unit_row else ""

    def _drop_empty_columns(self, rows: Rows) -> None:
        for j in list(self._columns):
            if all(fold(as_text(row[j])) in _NO_VALUE for _, row in rows):
                self._columns.remove(j)
                self._findings.doubts.append(f"The column {self._headings[j]!r} is empty.")

    def _entry(self, number: int, row: list[Cell]) -> Entry | None:
        refuse = self._findings.refuse
        if any(cell != "" for cell in row[len(self._headings) :]):
            refuse(
                f"has more cells than the {len(self._headings)} of the header. Name the column, "
                "or, if there are decimal commas, save the sheet with semicolons.",
                number,
            )
        if all(row[j] == "" for j in (*self._columns, *self._roles.values())):
            return None
        file, name, blank = (self._text(row, role) for role in ("file", "sample", "blank"))
        entry = Entry(number, file, name, blank)
        for role in ("file", "sample", "blank"):
            if self._text(row, role) == UNCALCULATED:
                refuse(not_a_number(UNCALCULATED, f"the {role} column", ""), number)
        if not entry.file:
            refuse("names no file. Fill in the file column, or delete the row.", number)
        if fold(entry.blank) in ("-", "none", "na", UNCALCULATED):
            entry.blank = ""
        if self._text(row, "dilution"):
            remedy = "Write the factor alone: 10 for a tenfold dilution."
            entry.dilution = self._number(number, row, self._roles["dilution"], remedy)
            if entry.dilution == 0:
                refuse(f"the dilution factor is 0. {remedy}", number)
            elif entry.dilution < 1:
                self._findings.doubts.append(
                    f"The dilution factor in row {number} is {entry.dilution:g}, which means "
                    f"that the sample was concentrated. {remedy}"
                )
        entry.concentrations = self._concentrations(number, row)
        stated = fold(self._text(row, "type"))
        if stated in (_NOT_STANDARD if entry.concentrations else _STANDARD):
            refuse(
                f"is marked {stated!r} but has {'' if entry.concentrations else 'no '}"
                "concentrations. Rows with concentrations are the standards: correct the row.",
                number,
            )
        return entry if entry.file not in ("", UNCALCULATED) else None

    def _concentrations(self, number: int, row: list[Cell]) -> list[float] | None:
        absent = [j for j in self._columns if fold(as_text(row[j])) in _NO_VALUE]
        if len(absent) == len(self._columns):
            return None
        remedy = "Correct it, or name the concentration columns with the option analytes."
        before = len(self._findings.problems)
        values = [
            0.0 if j in absent else self._number(number, row, j, remedy) for j in self._columns
        ]
        lacking = [j for j in absent if row[j] != "" or not self._empty_as_zero]
        if lacking and before == len(self._findings.problems):
            self._findings.refuse(
                f"has no concentration of {', '.join(self._headings[j] for j in lacking)}. Write 0 "
                "where a standard lacks an analyte (or set the option empty_as_zero); leave all "
                "of them empty for an unknown.",
                number,
            )
        return values

    def _number(self, number: int, row: list[Cell], column: int, remedy: str) -> float:
        """The value of a cell; NaN after a problem."""
        cell, where = row[column], f"the column {quoted(self._headings[column])}"
        try:
            value = to_number(cell, self._decimal, number) if isinstance(cell, str) else cell
            if value is None or not abs(value) < float("inf"):
                raise Refusal(not_a_number(cell, where, remedy), number)
            if value < 0:
                raise Refusal(f"{where} holds {value:g}, which is negative. Correct it.", number)
        except Refusal as refusal:
            self._findings.problems.append(refusal)
            return float("nan")
        return value


def _only_words(cells: list[str]) -> bool:
    words = [cell for cell in cells if fold(cell) not in _NO_VALUE]
    # Spreadsheet errors and formulas belong to a column of numbers.
    return len(words) > 1 and not any(re.search(r"\d|^[#=]", word) for word in words)


def _spellings(heading: str) -> set[str]:
    return {fold(heading), fold(_HEADING_UNIT.sub("", heading[:200]))}


def _name_uniquely(entries: list[Entry]) -> None:
    """Name each sample as the sheet does or after its file, and tell namesakes apart."""
    names = [entry.name or PureWindowsPath(entry.file).stem for entry in entries]
    counts = Counter(names)
    names = [
        name if counts[name] == 1 else f"{name} ({entry.file})" if entry.name else entry.file
        for name, entry in zip(names, entries, strict=True)
    ]
    counts = Counter(names)
    for name, entry in zip(names, entries, strict=True):
        entry.name = name if counts[name] == 1 else f"{name} (row {entry.row})"
