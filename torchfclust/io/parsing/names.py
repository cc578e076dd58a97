"""What the name of a column or row suggests that it holds."""

import re
from functools import lru_cache

_ID_WORDS = {"id", "ids", "name", "names", "rowname", "rownames", "identifier", "key", "unnamed"}
_CURVE_WORDS = {
    *("curve", "series", "profile", "signal", "subject", "patient", "participant", "individual"),
    *("gene", "station", "site", "sensor", "trial", "case", "sample", "row", "index", "variable"),
}
_COUNTER_WORDS = {"", "v", "var", "col", "column", "feature", "att", "point", "sample"}
_CALENDAR_WORDS = {"date", "year", "month", "week", "day"}
_AXIS_WORDS = {
    *("t", "x", "time", "times", "timestamp", "timepoint", "datetime", "grid", "argvals", "step"),
    *("years", "months", "weeks", "days", "hour", "hours", "minute", "minutes", "second"),
    *("seconds", "age", "position", "wavelength", "wavenumber", "frequency", "freq", "depth"),
    *("pressure", "distance", *_CALENDAR_WORDS),
}
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
_STATISTIC_WORDS = {"median", "sd", "std", "sem", "min", "max", *_SUMMARY_WORDS}
_LABEL_WORDS = ("label", "labels", "class", "classes", "target", "group", "category", "type")
_METADATA_WORDS = {
    *("cluster", "y", "z", "value", "lat", "latitude", "lon", "long", "lng", "longitude", "col"),
    *("elevation", "altitude", "sex", "gender", "weight", "median", "sd", "std"),
    *_LABEL_WORDS,
    *_SUMMARY_WORDS,
}
_STAGE_WORDS = {"baseline", "pre", "post", "before", "after", "start", "end", "initial", "final"}
_UNIT_WORDS = {
    *("unit", "units", "text", "s", "sec", "ms", "min", "h", "d", "m", "cm", "mm", "nm", "km"),
    *("g", "kg", "mg", "hz", "v", "mv", "k", "c", "degc", "deg", "dbar", "pa", "hpa", "au"),
}
DIGITS = re.compile(r"\d+(?:\.\d+)?")


def names_ids(name: str) -> bool:
    """Such as `id`, `StationID`, `subject`, or the empty header that R and pandas write."""
    has_id_word = not _ID_WORDS.isdisjoint(_words(name)) or name.lower() in _CURVE_WORDS
    return names_index(name) or (has_id_word and not is_numbered(name))


def names_index(name: str) -> bool:
    """What R and pandas put above their row numbers."""
    return name.lower() in ("", "index", "...1") or name.lower().startswith("unnamed")


def names_curve(name: str) -> bool:
    """Such as `subject_12`."""
    return _first_word(name) in _CURVE_WORDS - _COUNTER_WORDS


def names_counter(name: str) -> bool:
    """Such as `V1`, whose number only counts the columns and is no position."""
    return is_numbered(name) and _first_word(name) in _COUNTER_WORDS


def names_axis(name: str) -> bool:
    """Such as `time` or `Wavelength (nm)`."""
    return not is_numbered(name) and not names_ids(name) and starts_as_axis(name)


def starts_as_axis(name: str) -> bool:
    """Such as `time` or `t_10`."""
    return _first_word(name) in _AXIS_WORDS


def names_calendar(name: str) -> bool:
    """Such as `year`, which names a curve as often as a point."""
    return _first_word(name) in _CALENDAR_WORDS


def label_rank(name: str) -> int | None:
    """For a name such as `label` or `Class name`: the lower, the likelier it heads labels."""
    words = [] if is_numbered(name) else _words(name)
    return next((rank for rank, word in enumerate(_LABEL_WORDS) if word in words), None)


def names_metadata(name: str) -> bool:
    """Such as `label` or `lat`."""
    return not is_numbered(name) and _first_word(name) in _METADATA_WORDS


@lru_cache(maxsize=4096)
def is_familiar(name: str) -> bool:
    """Whether the name alone shows that its column is no point of a curve."""
    return names_metadata(name) or names_ids(name) or names_axis(name)


def names_stray_point(name: str) -> bool:
    """Such as `baseline`, `about 5` or `#REF!`: a point, it seems, but with no position."""
    is_spoiled = name.lower() in ("na", "nan", "n/a", "null", "inf", "infinity")
    return is_spoiled or name.lower() in _STAGE_WORDS or bool(re.search(r"^#.*[!?]$|\b\d+\b", name))


def names_summary(name: str) -> bool:
    """Such as `Total` or `Mean:`."""
    return name.lower().rstrip(":") in _SUMMARY_WORDS


def names_statistic(name: str) -> bool:
    """A summary, or such as `SD`."""
    return name.lower().rstrip(":") in _STATISTIC_WORDS


def names_unit(name: str) -> bool:
    """Such as `cm` or `[mol/l]`."""
    return name.lower() in _UNIT_WORDS or re.fullmatch(r"[(\[].*[)\]]|.*[°%].*", name) is not None


def is_numbered(name: str) -> bool:
    return DIGITS.search(name) is not None


def same_series(name: str, other: str) -> bool:
    """Whether two names differ only in their numbers, as `t_5` and `t_10` do."""
    return is_numbered(name) and DIGITS.split(name) == DIGITS.split(other)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _first_word(name: str) -> str:
    return next(iter(_words(name)), "")
