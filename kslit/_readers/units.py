"""One spelling for each unit, so that files from different programs can be compared."""

import unicodedata

_LENGTHS = {
    "µm": "um μm âμm micron microns micrometer micrometers micrometre micrometres",
    "nm": "nanometer nanometers nanometre nanometres",
    "mm": "millimeter millimeters millimetre millimetres",
    "cm": "centimeter centimeters centimetre centimetres",
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "Mm": "megameter megameters megametre megametres",
    "Å": "angstrom angstroms",
    "pixel": "px pix pixels",
    "slice": "slices",
}
_TIMES = {
    "s": "sec secs second seconds",
    "ms": "msec millisecond milliseconds",
    "Ms": "megasecond megaseconds",
    "µs": "us μs microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "ps": "picosecond picoseconds",
    "fs": "femtosecond femtoseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "day": "days",
}
LENGTHS = frozenset(_LENGTHS)
TIMES = frozenset(_TIMES)
_UNITS = {
    spelling: unit
    for unit, spellings in (_LENGTHS | _TIMES | {"frame": "frames"}).items()
    for spelling in (unit, *spellings.split())
} | {"å": "Å"}


def known_unit(text: str) -> str:
    """Return the usual symbol of the unit that `text` names, or '' if it names none."""
    text = unicodedata.normalize("NFKC", text).strip(" ()[].")
    # Case tells mega from milli, and otherwise means nothing.
    return _UNITS.get(text) or _UNITS.get(text.casefold(), "")


def unit_name(text: str) -> str:
    """Return the usual symbol of a unit, or the file's own word for an unusual one."""
    text = "".join(filter(str.isprintable, unicodedata.normalize("NFC", text)))
    return known_unit(text) or text.strip(" ()[]")
