"""What the columns and rows of a sample sheet mean."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from tricalib.io._numbers import find_decimal, is_number, to_number
from tricalib.io._paths import fold, stem
from tricalib.io._problems import Refusal, quoted
from tricalib.io._sheet_cells import Rows, SheetCells, as_text, role_of
from tricalib.io._workbook import UNCALCULATED, Cell, not_a_number

_UNIT = (
    r"(?:[fpnu\u00b5\u03bcm]?(?:M|mol|g)|pp[mbt]|%|I?U)"
    r"(?:\s*[/ \u00b7]\s*\d*\s*[u\u00b5\u03bcmdk]?(?:[Ll]|g|m3)(?:\^?-1|\u207b\u00b9)?)?"
)
_HEADING_UNIT = re.compile(rf"(?:[(\[\uff08]|/|,|\sin\s)\s*({_UNIT})\s*[)\]\uff09]?$")
_CELL_UNIT = re.compile(rf"(.*?\d)\s*({_UNIT})")
_DASHES = {"-", "--", "\u2013", "\u2014"}
_NO_VALUE = {"", "na", "nan", "?", "unknown", *_DASHES}
_NONE = {"", "none", "na", *_DASHES}
_STANDARD = re.compile(r"(?!.*\b(check|qc|control)\b).*\b(standard|std|cal|calibra[a-z]+)s?(\b|\d)")
_NOT_STANDARD = re.compile(r"\b(unknown|unk|sample|test|qc|validation|control|probe)s?(\b|\d)")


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
        rows = self._without_comments(rows)
        if rows and (joined := _join_headers(header, rows[0][1])):
            header, rows = joined, rows[1:]
        self._headings = [
            unicodedata.normalize("NFC", " ".join(as_text(c).split())) for c in header
        ]
        while not self._headings[-1]:
            self._headings.pop()
        rows = [(n, row + [""] * (len(self._headings) - len(row))) for n, row in rows]
        self._roles: dict[str, int] = {}
        self._columns = self._assign_columns(rows, analytes)
        unit_row = rows.pop(0)[1] if rows and self._is_unit_row(rows[0][1]) else None
        self._drop_empty_columns(rows)
        self.analytes = [self._headings[j] for j in self._columns]
        self.units = {
            self._headings[j]: unit for j in self._columns if (unit := self._unit(j, unit_row))
        }
        for j in self._columns:
            self._take_unit_from_cells(j, rows)
        if "dilution" in self._roles:
            self._tidy_dilutions(self._roles["dilution"], rows)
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

    def _without_comments(self, rows: Rows) -> Rows:
        kept = []
        for number, row in rows:
            # "# 3" is the name or the number of a sample.
            if not re.match(r"# (?!\d+\w?$)", as_text(row[0])):
                kept.append((number, row))
            elif any(cell != "" for cell in row[1:]):
                self._findings.notes.append(f"Row {number} starts with '# ' and was skipped.")
        return kept

    def _assign_columns(self, rows: Rows, wanted: Sequence[str] | None) -> list[int]:
        columns, seen = [], set()
        asked = {fold(name) for name in wanted or ()}
        for j, heading in enumerate(self._headings):
            chosen = asked & _spellings(heading)
            role = None if chosen else role_of(heading)
            if role in ("remark", "sample") and _HEADING_UNIT.search(heading[-60:]):
                role = None  # Level (mg/L)
            elif wanted is not None and not chosen and fold(heading) == "df":
                role = "dilution"  # It is also short for several compounds.
            if not heading:
                values = [as_text(row[j]) for _, row in rows]
                counts = [[str(k + first) for k in range(len(rows))] for first in (0, 1)]
                if wanted is None and any(values) and not (j == 0 and values in counts):
                    self._findings.refuse(
                        f"column {j + 1} has values but no heading. Name or delete it.",
                        self._header_row,
                    )
            elif role == "amount" and len({as_text(row[j]) for _, row in rows}) > 1:
                self._findings.doubts.append(
                    f"The column {heading!r} differs between rows but was not used. If it scales "
                    "the results, work it into a column 'dilution'."
                )
            elif (
                role in ("remark", "amount")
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

    def _take_unit_from_cells(self, column: int, rows: Rows) -> None:
        """Read "5 mM" as 5 where the whole column is in that unit."""
        heading = self._headings[column]
        found = [(n, row, _CELL_UNIT.fullmatch(as_text(row[column])[:60])) for n, row in rows]
        if not (first := next((match[2] for *_, match in found if match), None)):
            return
        unit = self.units.get(heading)
        for number, row, match in found:
            text = as_text(row[column])
            if match:
                row[column] = match[1]
                odd = _same_unit(match[2]) != _same_unit(unit or first)
            else:  # A bare 0 needs no unit. A bare 0.05 beside 5 % may be either.
                odd = (not unit or unit == "%") and is_number(text) and bool(text.strip("0.,"))
            if odd:
                self._findings.refuse(
                    f"the column {quoted(heading)} is in {unit or first}, but this row is in "
                    f"{match[2] if match else 'no unit'}. Use one unit throughout.",
                    number,
                )
        self.units[heading] = unit or first

    def _tidy_dilutions(self, column: int, rows: Rows) -> None:
        if "%" in self._headings[column]:
            self._findings.refuse(
                f"the column {quoted(self._headings[column])} is in per cent. Give the factor: 10 "
                "for a tenfold dilution.",
                self._header_row,
            )
        for _, row in rows:
            if isinstance(cell := row[column], str):
                bare = re.sub(r"^[x\u00d7] ?(?=\d)|(?<=\d)[ -]?(x|\u00d7|fold)$", "", fold(cell))
                row[column] = "" if bare in _NONE else bare if bare != fold(cell) else cell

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
        if fold(entry.blank) in (*_NONE, UNCALCULATED):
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
        standard = bool(_STANDARD.match(stated))
        if (not standard and _NOT_STANDARD.search(stated)) if entry.concentrations else standard:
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
        remedy = (
            "Correct it, leave it empty for an unknown, or name the concentration columns with the "
            "option analytes."
        )
        before = len(self._findings.problems)
        values = [
            0.0 if j in absent else self._number(number, row, j, remedy) for j in self._columns
        ]
        lacking = [j for j in absent if row[j] != "" or not self._empty_as_zero]
        if lacking and before == len(self._findings.problems):
            self._findings.refuse(
                f"has no concentration of {', '.join(self._headings[j] for j in lacking)}. Write 0 "
                "where a standard lacks an analyte (or set the option empty_as_zero); leave all "
                "of them empty for an unknown. If a column is no analyte, name those that are "
                "with the option analytes.",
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


def _join_headers(upper: list[Cell], lower: list[Cell]) -> list[Cell] | None:
    """One header of two rows, where "Concentration (mM)" spans the analytes' names below it."""
    pairs = list(zip_longest(map(as_text, upper), map(as_text, lower), fillvalue=""))
    if any(is_number(below) or (below and role_of(above) == "file") for above, below in pairs):
        return None
    if not any(below and not above for above, below in pairs):
        return None
    joined: list[Cell] = []
    unit = None
    for above, below in pairs:
        unit = _HEADING_UNIT.search(above[-60:]) if above else unit
        if re.fullmatch(_UNIT, bare := below.strip("()[]")):
            joined.append(above and f"{above} ({bare})")
        elif below and unit and not _HEADING_UNIT.search(below[-60:]):
            joined.append(f"{below} ({unit[1]})")
        else:
            joined.append(below or above)
    return joined


def _same_unit(unit: str) -> str:
    """Letter case matters in a unit, but for the litre."""
    return re.sub(r"\s", "", re.sub("[\u00b5\u03bc]", "u", unit)).replace("L", "l")


def _only_words(cells: list[str]) -> bool:
    words = [cell for cell in cells if fold(cell) not in _NO_VALUE]
    # What starts like a number, a spreadsheet error or a formula belongs to a column of numbers.
    return len(words) > 1 and not any(re.match(r"\W*\d|[#=]", word) for word in words)


def _spellings(heading: str) -> set[str]:
    return {fold(heading), fold(_HEADING_UNIT.sub("", heading[:200]))}


def _name_uniquely(entries: list[Entry]) -> None:
    """Name each sample as the sheet does or after its file, and tell namesakes apart."""
    names = [entry.name or stem(entry.file) for entry in entries]
    counts = Counter(names)
    names = [
        name if counts[name] == 1 else f"{name} ({entry.file})" if entry.name else entry.file
        for name, entry in zip(names, entries, strict=True)
    ]
    counts = Counter(names)
    for name, entry in zip(names, entries, strict=True):
        entry.name = name if counts[name] == 1 else f"{name} (row {entry.row})"
