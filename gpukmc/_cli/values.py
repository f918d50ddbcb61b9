"""Numbers, lists and ranges as people type them, in study files and flags alike."""

import math
import re
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from .. import _checks
from .._model import initial as starts
from .._study.study import MAX_AXIS
from .parser import VALUES


def table(name: str, given: Any, keys: Collection[str]) -> dict[str, Any]:
    """A table with its keys in their proper spelling, whatever their letter case."""
    if not isinstance(given, dict):
        raise TypeError(f"{name} must be a table with keys from: {', '.join(keys)}")
    proper, result = {key.lower(): key for key in keys}, {}
    for typed, value in given.items():
        key = proper.get(typed.strip().lower().replace("-", "_"), typed)
        if key in result:
            raise ValueError(f"{name} gives {key} twice, in different spellings; keep one")
        result[_checks.one_of(f"key in {name}:", key, keys)] = value
    return result


def number(name: str, given: Any) -> Any:
    if not isinstance(given, str):
        return given
    for kind in (int, float):  # int first: a seed has more digits than a float
        try:
            return kind(given)
        except ValueError:
            continue
    hint = "; use a point for decimals, and no thousands separator" * any(map(str.isdigit, given))
    raise ValueError(
        f"{name} must be a number such as 0.0025 or 1e6, not {reprlib.repr(given)}{hint}"
    )


def numbers(name: str, given: Any) -> Any:
    """One number, a list, or a range."""
    if isinstance(given, dict):
        return _range(name, given)
    if isinstance(given, list):
        return [number(name, item) for item in given]
    return number(name, given)


def _range(name: str, given: dict[str, Any]) -> np.ndarray:
    parts = table(name, given, ("start", "stop", "num", "spacing"))
    if missing := [key for key in ("start", "stop", "num") if key not in parts]:
        raise ValueError(f"the range of {name} lacks {' and '.join(missing)}")
    start, stop, num = (number(f"{name}.{key}", parts[key]) for key in ("start", "stop", "num"))
    start, stop = _checks.real(f"{name}.start", start), _checks.real(f"{name}.stop", stop)
    num = _checks.whole(f"{name}.num", num, 1, MAX_AXIS)
    if (
        _checks.one_of("spacing", word(parts.get("spacing", "linear")), ("linear", "log"))
        == "linear"
    ):
        return np.linspace(start, stop, num)
    if min(start, stop) <= 0:
        raise ValueError(f"a log range of {name} needs start and stop above 0")
    # NumPy's own power differs between CPUs in the last bit, which would make another study.
    values = np.array(
        [10.0**x for x in np.linspace(math.log10(start), math.log10(stop), num).tolist()]
    )
    values[-1], values[0] = stop, start
    return values


def word(given: Any) -> Any:
    return given.strip().lower() if isinstance(given, str) else given


def initial(given: Any) -> Any:
    if not isinstance(given, dict):
        return word(given)
    kinds = table("initial", given, ("fixed", "geometric"))
    if len(kinds) != 1:
        raise ValueError("initial takes one of {fixed = [...]} and {geometric = ...}")
    return starts.from_description({k: numbers(f"initial.{k}", v) for k, v in kinds.items()})


def from_flag(name: str, text: str) -> Any:
    """What a study file would hold for a flag's VALUES."""
    if ":" not in text:
        return re.split(r"\s*,\s*|\s+", text.strip(" ,[]"))
    if len(parts := text.split(":")) not in (3, 4):
        raise ValueError(f"{name} must be {VALUES}, not {text!r}")
    return dict(zip(("start", "stop", "num", "spacing"), parts, strict=False))


def assignment(flag: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{flag} takes FIELD=VALUE, such as F=1e6, not {text!r}")
    return name, value


def devices(text: str | None) -> Any:
    return text if text in (None, "all") else numbers("devices", from_flag("devices", str(text)))
