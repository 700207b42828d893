"""Get the bytes of a source within the size limit, and turn any text into plain UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from kslit._data.memory import fits_in_memory

MAX_BYTES = 2_000_000_000
_CHUNK = 1 << 22
# The bytes, one converted copy, and the arrays parsed from them.
_COPIES_IN_MEMORY = 3

_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
}
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(size: int) -> None:
    """Refuse content past the limit, or past what the machine could parse."""
    remedy = "keep fewer frames or columns"
    if size > MAX_BYTES:
        raise ValueError(f"the content is larger than the limit of {MAX_BYTES:,} bytes; {remedy}")
    fits_in_memory("reading this file", _COPIES_IN_MEMORY * size / 8, remedy)


def read_bytes(source: Any) -> bytes:
    """Return the content of a path, an open file or a buffer, decompressed if need be."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            content = _read_to_end(file)
    elif isinstance(source, bytes | bytearray | memoryview):
        check_size(len(source))
        content = bytes(source)
    else:
        content = _read_to_end(source)
    packing = next((name for name, (mark, _) in _PACKINGS.items() if re.match(mark, content)), None)
    return _unpack(content, packing) if packing else content


def _read_to_end(file: IO[Any]) -> bytes:
    # A pipe has no size to ask for, so the limit is checked on the way.
    buffer = io.BytesIO()
    while chunk := file.read(_CHUNK):
        buffer.write(chunk.encode() if isinstance(chunk, str) else chunk)
        check_size(buffer.tell())
    return buffer.getvalue()


def _unpack(content: bytes, packing: str) -> bytes:
    try:
        with _PACKINGS[packing][1](io.BytesIO(content)) as file:
            # Measure first, so that content past the limit is never held in memory.
            while file.read(_CHUNK):
                check_size(file.tell())
            size = file.tell()
            file.seek(0)
            return file.read(size)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"the {packing} data are truncated or damaged ({error}); copy the file again"
        ) from None


def zip_members(content: bytes) -> list[str]:
    """List a zip archive, after checking its checksums and the size that it unpacks to."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            size = sum(m.file_size for m in archive.infolist())
            intact = size > MAX_BYTES or archive.testzip() is None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        intact = False
    if not intact:
        raise ValueError(
            "this zip archive (.xlsx or .npz) is truncated, damaged or locked; save it again"
        )
    check_size(size)
    return names


def plain_text(content: bytes) -> bytes:
    """Return text as UTF-8 with Unix line ends, no byte-order mark and no Markdown fence."""
    text = _as_utf8(content).removeprefix(codecs.BOM_UTF8)
    if b"\0" in text:
        raise ValueError(
            "this is a binary file of a kind that kslit does not read, or a damaged text file; "
            "export the tracks as CSV"
        )
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if fence := re.match(rb"\s*```.*", text):
        text = text[fence.end() :].rstrip().removesuffix(b"```")
    if not text or text.isspace():
        raise ValueError("the file is empty; export the tracks again")
    return text


def _as_utf8(content: bytes) -> bytes:
    encoding = _wide_encoding(content[:200])
    if encoding:
        try:
            return content.decode(encoding).encode()
        except UnicodeError:
            raise ValueError(
                f"the {encoding.upper()} text is truncated or damaged; export it again"
            ) from None
    if content.isascii() or _is_utf8(content):
        return content
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", content)
    try:
        return content.decode(declared[1].decode() if declared else "cp1252").encode()
    except (UnicodeError, LookupError):
        # Digits and separators are the same in every code page; only a label can look wrong.
        return content.decode("latin-1").encode()


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if min(even, odd) == 0 and max(even, odd) > 0.4 * len(head):
        return "utf-16-le" if odd else "utf-16-be"
    return None


def _is_utf8(content: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), _CHUNK):
            decoder.decode(content[start : start + _CHUNK], start + _CHUNK >= len(content))
    except UnicodeError:
        return False
    return True
