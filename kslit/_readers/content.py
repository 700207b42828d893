"""Get the bytes of a source within the size limit, and turn any text into plain UTF-8."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from typing import IO, Any

from kslit._data.memory import fits_in_memory

MAX_BYTES = 2_000_000_000
_CHUNK = 1 << 22
# The bytes, one converted copy, and the arrays parsed from them.
_COPIES_IN_MEMORY = 3

_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"\xfd7zXZ\0": lzma, rb"BZh\d1AY&SY": bz2}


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
    else:
        content = _read_to_end(source if hasattr(source, "read") else io.BytesIO(source))
    for mark, packing in _PACKINGS.items():
        if re.match(mark, content):
            try:
                return _read_to_end(packing.open(io.BytesIO(content)))
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    f"the compressed data are truncated or damaged ({error}); copy the file again"
                ) from None
    return content


def _read_to_end(file: IO[Any]) -> bytes:
    # A pipe or a compressed stream has no size to ask for, so the limit is checked on the way.
    buffer = io.BytesIO()
    while chunk := file.read(_CHUNK):
        buffer.write(chunk.encode() if isinstance(chunk, str) else chunk)
        check_size(buffer.tell())
    return buffer.getvalue()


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
    text = _decoded(content).encode()
    if b"\0" in text:
        raise ValueError(
            "this is a binary file of a kind that kslit does not read, or a truncated or damaged "
            "text file; export the tracks as CSV"
        )
    text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if fence := re.match(rb"\s*```.*", text):
        text = text[fence.end() :].rstrip().removesuffix(b"```")
    if not text or text.isspace():
        raise ValueError("the file is empty; export the tracks again")
    return text


def _decoded(content: bytes) -> str:
    """Unicode, told by its byte-order mark or its zero bytes, or else Windows' code page.

    A statistical guess would now and then take UTF-8 for a code page, or a table for Chinese.
    """
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeError:
        # Digits and separators are the same in every code page; only a label can look wrong.
        return content.decode("cp1252", "backslashreplace")
