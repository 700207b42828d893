"""One spelling for each unit, so that files from different programs can be compared."""

import unicodedata

_SPELLINGS = {
    "µm": "um μm âμm micron microns micrometer micrometers micrometre micrometres",
    "nm": "nanometer nanometers nanometre nanometres",
    "mm": "millimeter millimeters millimetre millimetres",
    "cm": "centimeter centimeters centimetre centimetres",
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "Å": "angstrom angstroms",
    "pixel": "px pix pixels",
    "s": "sec secs second seconds",
    "ms": "msec millisecond milliseconds",
    "µs": "us μs microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "ps": "picosecond picoseconds",
    "fs": "femtosecond femtoseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "day": "days",
    "frame": "frames",
}
_UNITS = {
    spelling: unit
    for unit, spellings in _SPELLINGS.items()
    for spelling in (unit.casefold(), *spellings.split())
}


def known_unit(text: str) -> str:
    """Return the usual symbol of the unit that `text` names, or '' if it names none."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).casefold().strip(" ()[]."), "")


def unit_name(text: str) -> str:
    """Return the usual symbol of a unit, or the file's own word for an unusual one."""
    text = "".join(filter(str.isprintable, unicodedata.normalize("NFC", text)))
    return known_unit(text) or text.strip(" ()[]")
