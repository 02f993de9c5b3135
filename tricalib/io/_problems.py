"""How reading fails, and the limits past which it does not start."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from tricalib.exceptions import TricalibWarning

MAX_FILE_BYTES = 250_000_000
MAX_FILE_CELLS = 50_000_000
MAX_FILE_ROWS = 5_000_000
MAX_ROW_LENGTH = 5_000_000
MAX_WORKBOOK_BYTES = 100_000_000
MAX_WORKBOOK_CELLS = 5_000_000
MAX_ARRAY_BYTES = 2_000_000_000
MAX_ARRAY_CELLS = 250_000_000
MAX_SHEET_BYTES = 5_000_000
MAX_SHEET_ROWS = 10_000


class ReadError(ValueError):
    """One or more files cannot be read.

    Attributes
    ----------
    problems : list of str
        One line for each problem, naming the file and, where there is one, the row. The
        message of the error is these lines.
    """

    def __init__(self, problems: str | Iterable[str]) -> None:
        lines = [problems] if isinstance(problems, str) else problems
        self.problems = [one_line(line) for line in lines]
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class ReadWarning(TricalibWarning):
    """A file was read, but with a change or an assumption that deserves a look."""


class Refusal(Exception):
    """A problem found by code that does not know the file's name. Rows count from 1."""

    def __init__(self, reason: str, row: int | None = None) -> None:
        super().__init__(reason)
        self.reason, self.row = reason, row

    def line(self, name: object) -> str:
        return f"{name}{f', row {self.row}' if self.row else ''}: {self.reason}"


def one_line(text: str) -> str:
    """``text`` with line ends and terminal control characters spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(cell: object) -> str:
    """A cell as a message shows it."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def check_limit(amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise Refusal(
            f"too large: {amount:,} {unit}, and the limit is {limit:,}. Export a narrower range, "
            "or fewer points."
        )


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Turn whatever another library raises on a broken file into a refusal."""
    try:
        yield
    except (Refusal, ImportError):
        raise
    except Exception as error:
        raise Refusal(
            f"this {what} is truncated or damaged ({str(error)[:100] or type(error).__name__}). "
            "Copy or export it again."
        ) from error
