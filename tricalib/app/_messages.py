"""The library's messages in the terms of the command: samples by name, parameters as options."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tricalib.app._options import READING, flag

_READING_OPTION = re.compile(rf"(?:(?<=option )|(?<=Choose one with ))({'|'.join(READING)})\b")
_OPTIONS = {
    "n_components": "--components",
    "n_interferents": "--interferents",
    "pool_unknowns": "--pool-unknowns",
    "fit_intercept": "--intercept",
    "max_shift": "--max-shift",
    "path_length": "--path-length",
    "raman_shift": "--raman-shift",
}
_PARAMETER = re.compile(rf"(?<!\S)({'|'.join(_OPTIONS)})\b(?!\.\w)")
_PHRASES = {
    "column of y": "column in the sheet",
    "leave it None": "leave it out",
    "leave it out and fit again": "leave it out with --exclude",
    "Raise max_iter": "Raise the iteration limit with --set max_iter=N",
    "Set excitation to": "Set --raman-excitation to",
    "Set band or excitation": "Set --raman-excitation",
    "Crop the samples first": "Narrow --emission and --excitation",
    "X contains NaN": "The data have missing or saturated cells",
}
_NUMBERED = re.compile(
    r"\b(standard|sample|unknown|run)s? (\[\d+(?:, \d+)*\]|\d+(?:, \d+)*\b(?!\.\d))", re.IGNORECASE
)
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


def reword(message: str, names: Sequence[str] = ()) -> str:
    """``message`` with options for parameters, and ``names`` for the numbers of samples."""

    def named(found: re.Match[str]) -> str:
        numbers = [int(number) for number in re.findall(r"\d+", found[2])]
        if max(numbers) >= len(names):
            return found[0]
        return f"{found[1]}{'s' * (len(numbers) > 1)} {listed([names[n] for n in numbers])}"

    message = _READING_OPTION.sub(lambda found: flag(found[1]), message)
    message = _PARAMETER.sub(lambda found: _OPTIONS[found[1]], message)
    for theirs, ours in _PHRASES.items():
        message = message.replace(theirs, ours)
    return _NUMBERED.sub(named, message)


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name}'" for name in names[:most]) + more


def counted(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


@contextmanager
def overheard(heard: list[str], names: Sequence[str] = ()) -> Iterator[None]:
    """Add the warnings of a block to ``heard``, and reword them and its refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except (ValueError, TypeError) as error:
            if type(error) not in (ValueError, TypeError):
                raise
            raise ValueError(reword(str(error), names)) from error
        finally:
            for warning in caught:
                text = reword(str(warning.message), names)
                if not issubclass(warning.category, _FOR_PROGRAMMERS) and text not in heard:
                    heard.append(text)
