"""What the name of a column or row suggests that it holds."""

import re

_ID_WORDS = {"id", "ids", "name", "names", "rowname", "rownames", "identifier", "key", "unnamed"}
_CURVE_WORDS = {
    *("curve", "series", "profile", "signal", "subject", "patient", "participant", "individual"),
    *("gene", "station", "site", "sensor", "trial", "case", "sample", "row", "index"),
}
_AXIS_WORDS = {
    *("t", "x", "time", "times", "timestamp", "datetime", "date", "grid", "argvals", "step"),
    *("year", "month", "week", "day", "hour", "minute", "second", "seconds", "age", "position"),
    *("wavelength", "wavenumber", "frequency", "freq", "depth", "pressure", "distance"),
}
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}
_METADATA_WORDS = {
    *("label", "labels", "class", "group", "cluster", "target", "category", "type", "y", "value"),
    *("lat", "latitude", "lon", "long", "lng", "longitude", "elevation", "altitude"),
    *("sex", "weight", "baseline", *_SUMMARY_WORDS),
}
_POINT_WORDS = {"", "v", "var", "col", "column", "feature", "att", "point", "sample", "jan"}
_DIGITS = re.compile(r"\d+(?:\.\d+)?")


def names_ids(name: str) -> bool:
    """Such as `id`, `StationID`, `subject`, or the empty header that R and pandas write."""
    words = _words(name)
    return not name or bool(_ID_WORDS & set(words)) or name.lower() in _CURVE_WORDS


def names_axis(name: str) -> bool:
    """Such as `time` or `Wavelength (nm)`."""
    return not is_numbered(name) and not names_ids(name) and _first_word(name) in _AXIS_WORDS


def names_metadata(name: str) -> bool:
    """Such as `label` or `lat`."""
    return not is_numbered(name) and _first_word(name) in _METADATA_WORDS


def names_summary(name: str) -> bool:
    """Such as `Total` or `Mean:`."""
    return name.lower().rstrip(":") in _SUMMARY_WORDS


def names_point(name: str) -> bool:
    """Such as `V1`, `t_10`, `30min` or `2020-01-31`."""
    return name[0].isdigit() or _first_word(name) in _POINT_WORDS | _AXIS_WORDS


def is_numbered(name: str) -> bool:
    return _DIGITS.search(name) is not None


def numbers_in(name: str) -> list[float]:
    return [float(digits) for digits in _DIGITS.findall(name)]


def same_series(name: str, other: str) -> bool:
    """Whether two names differ only in their numbers, as `t_5` and `t_10` do."""
    return is_numbered(name) and _DIGITS.split(name) == _DIGITS.split(other)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _first_word(name: str) -> str:
    return next(iter(_words(name)), "")
