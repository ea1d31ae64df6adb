"""Load a file's bytes, decompress them if necessary, and decode them into lines of text."""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fknn_jax._runtime.checks import warn

MAX_BYTES = 2**30
"""The largest size of a file, after decompression, that is read (1 GiB).

Splitting a table into cells takes about ten times its size in memory. A higher limit risks running
out of memory, and a lower one refuses files that would fit.
"""
_COMPRESSIONS: list[tuple[bytes, str, Callable[..., Any]]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh\d1AY&SY", "bzip2", bz2.open),
    (rb"\xfd7zXZ", "xz", lzma.open),
]
"""For each compression format, a pattern of its first bytes, its name and its `open` function."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
"""The encoding that each Unicode byte-order mark stands for.

UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
"""
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
"""The pattern of control characters, of which a text file has few or none."""
_PADDING = re.compile(r"(?<![^\n\r])\0++|(?<!\0)\0++(?![^\n\r])")
"""The pattern of the zero bytes with which some instruments and loggers pad a line or a file."""
_NOT_WESTERN = re.compile(r"[ÂÃ][^\0-\x7f]|[^\0-\x7fÀ-ÏÑ-Üß-ïñ-üœ°µ²±€–‘’“”\xa0]|[^\0-\x7f]{3}")
"""The pattern of text that was wrongly decoded as Western European (cp1252).

Other encodings, decoded that way, give rare symbols or long runs of accented letters.
"""


def uncompressed_name(name: str) -> str:
    """Return a file name without a final `.gz`, `.bz2` or `.xz`."""
    return re.sub(r"\.(gz|bz2|xz)$", "", name)


def check_size(size: int) -> None:
    """Raise an error if `size`, the number of bytes of a file's content, exceeds `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise ValueError(
            f"the content is over the limit of {MAX_BYTES / 2**30:g} GiB, and reading it would "
            f"take at least {10 * size / 2**30:.0f} GiB of memory. Split the file."
        )


def load_bytes(path: Path, limit: int | None = None) -> bytes:
    """Return a file's bytes, decompressed if it is in gzip, bzip2 or xz format.

    If `limit` is given, only that many bytes from the start are returned.
    """
    check_size(limit or path.stat().st_size)
    with path.open("rb") as file:
        start = file.peek(10)
        compression = next((entry for entry in _COMPRESSIONS if re.match(entry[0], start)), None)
        if compression is None:
            return file.read(limit)
        _, name, open_compressed = compression
        try:
            with open_compressed(file) as stream:
                chunks = [stream.read(limit or 0)]
                while not limit and (chunk := stream.read(2**24)):
                    chunks.append(chunk)
                    check_size(stream.tell())
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"the {name} file is damaged or cut off ({error}).") from error
    return b"".join(chunks)


class NotText(ValueError):
    """Raised when a file's bytes turn out to be binary data rather than text."""


class Text(NamedTuple):
    """The decoded lines of a file, with a record of whether their encoding had to be guessed.

    A guess matters only if it affects a label or a name that is kept, so the warning or error waits
    until the file has been read.
    """

    lines: list[str]
    guessed_at: int = 0
    """The number of the first line that is not UTF-8, if cp1252 was guessed instead; otherwise 0.
    """
    garbled: bool = False
    """Whether the guessed encoding, cp1252, gave characters that suggest that it is wrong."""

    def refuse_garbled(self) -> None:
        """Raise an error that asks for `encoding=` if the guessed encoding gave garbled text."""
        if self.garbled:
            raise _encoding_error(self.guessed_at, "utf-8") from None

    @contextmanager
    def blaming_encoding(self) -> Iterator[None]:
        """Replace a ValueError in the `with` block by one that asks for `encoding=`, if the file's
        encoding was guessed and gave garbled text.

        A wrong encoding is then the more likely cause of the failure.
        """
        try:
            yield
        except ValueError:
            self.refuse_garbled()
            raise

    def check_guess(self, words: Iterable[str]) -> None:
        """Warn if a file's encoding was guessed and any of `words` is not ASCII, so may be misread.

        `words` are the class labels and names that were taken from the file. If its text looks
        garbled, this is an error instead.
        """
        if self.guessed_at and not all(word.isascii() for word in words):
            self.refuse_garbled()
            warn(
                f"Line {self.guessed_at} is not UTF-8, so the file is read as Western European "
                'text. Pass encoding="cp1252" to confirm that, or another encoding if labels are '
                "misspelled."
            )


def decode(data: bytes, encoding: str | None) -> Text:
    """Decode a file's bytes into lines of text, or raise `NotText` if they are binary data.

    A byte-order mark decides the encoding, and failing that `encoding` does. Otherwise UTF-16 or
    UTF-8 is detected, and bytes that are neither are read as Western European (cp1252).
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_unicode(data)
    line = 0
    try:
        text = data.decode(codec)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = len(_lines(data[: error.start].decode(codec, "replace")))
        if marked or encoding:
            raise _encoding_error(line, codec) from None
        text = data.decode("cp1252", "replace")
    if "\n" in text:
        text = _PADDING.sub("", text) if "\0" in text else text
    if "\0" in text or len(_CONTROL.findall(text[:4096])) > 8:
        raise NotText
    garbled = bool(line and _NOT_WESTERN.search(text))
    text = unicodedata.normalize("NFC", text)  # An é is one character, however it was typed.
    # Concatenated files have a byte-order mark at each join, and DOS ends a file with Ctrl-Z.
    return Text(_lines(text.replace("\ufeff", "").rstrip("\x1a")), line, garbled)


def _encoding_error(line: int, codec: str) -> ValueError:
    """Return the error for a line that cannot be decoded with the encoding `codec`."""
    return ValueError(
        f"line {line} is not valid {codec}. If this is a text file, pass the encoding= that it was "
        "written in, or save it as UTF-8."
    )


def _lines(text: str) -> list[str]:
    """Split text into lines at Unix, Windows or old Mac line endings."""
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _unmarked_unicode(data: bytes) -> str:
    """Guess the Unicode encoding of bytes that have no byte-order mark: UTF-16 or else UTF-8.

    UTF-16 is recognised by the zero byte that it stores with each ASCII character.
    """
    start = data[:4096]
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return codec
    return "utf-8"
