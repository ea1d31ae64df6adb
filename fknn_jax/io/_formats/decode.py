"""From a file's bytes to lines of text."""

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
_PACKERS: list[tuple[bytes, str, Callable[..., Any]]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh\d1AY&SY", "bzip2", bz2.open),
    (rb"\xfd7zXZ", "xz", lzma.open),
]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
# Other code pages, read as cp1252, give rare signs or long runs of accented letters.
_NOT_WESTERN = re.compile(r"[ÂÃ][^\0-\x7f]|[^\0-\x7fÀ-ÏÑ-Üß-ïñ-üœ°µ²±€–‘’“”\xa0]|[^\0-\x7f]{3}")


def unpacked_name(name: str) -> str:
    """Without the suffix of a packer."""
    return re.sub(r"\.(gz|bz2|xz)$", "", name)


def check_size(size: int) -> None:
    """Refuse content that would not fit in memory once it is split into cells."""
    if size > MAX_BYTES:
        raise ValueError(
            f"the content is over the limit of {MAX_BYTES / 2**30:g} GiB, and reading it would "
            f"take at least {10 * size / 2**30:.0f} GiB of memory. Split the file."
        )


def load_bytes(path: Path, most: int | None = None) -> bytes:
    """The file's content, or at `most` so many bytes of it, unpacked if it is packed."""
    check_size(most or path.stat().st_size)
    with path.open("rb") as file:
        packer = next((own for own in _PACKERS if re.match(own[0], file.peek(10))), None)
        if packer is None:
            return file.read(most)
        try:
            with packer[2](file) as packed:
                chunks = [packed.read(most or 0)]
                while not most and (chunk := packed.read(2**24)):
                    chunks.append(chunk)
                    check_size(packed.tell())
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"the {packer[1]} file is damaged or cut off ({error}).") from error
    return b"".join(chunks)


class NotText(ValueError):
    """The bytes are not those of any text."""


class Text(NamedTuple):
    """Lines of text. A guessed code page matters only if it spells a label or a name."""

    lines: list[str]
    guessed_at: int = 0  # the first line that is not UTF-8, if cp1252 was used instead
    foreign: bool = False  # whether that gave unlikely text

    def refuse_foreign(self) -> None:
        if self.foreign:
            raise _invalid(self.guessed_at, "utf-8") from None

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Unlikely text is the more probable cause of any error in here."""
        try:
            yield
        except ValueError:
            self.refuse_foreign()
            raise

    def confirm(self, words: Iterable[str]) -> None:
        """Warn or raise if any of the words that were kept depends on the guess."""
        if self.guessed_at and not all(word.isascii() for word in words):
            self.refuse_foreign()
            warn(
                f"Line {self.guessed_at} is not UTF-8, so the file is read as Western European "
                'text. Pass encoding="cp1252" to confirm that, or another encoding if labels are '
                "misspelled."
            )


def decode(data: bytes, encoding: str | None) -> Text:
    """Decode by the byte-order mark, else by `encoding`, else by what the bytes suggest."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_unicode(data)
    line = 0
    try:
        text = data.decode(codec)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = len(_lines(data[: error.start].decode(codec, "replace")))
        if marked or encoding:
            raise _invalid(line, codec) from None
        text = data.decode("cp1252", "replace")
    text = text.rstrip("\0") if "\n" in text else text  # some instruments fill up the last block
    if "\0" in text or len(_CONTROL.findall(text[:4096])) > 8:
        raise NotText
    foreign = bool(line and _NOT_WESTERN.search(text))
    text = unicodedata.normalize("NFC", text)  # an é is one letter, however it was typed
    # Files that were joined carry a mark at each seam, and DOS ends a file with Ctrl-Z.
    return Text(_lines(text.replace("\ufeff", "").rstrip("\x1a")), line, foreign)


def _invalid(line: int, codec: str) -> ValueError:
    return ValueError(
        f"line {line} is not valid {codec}. If this is a text file, pass the encoding= that it was "
        "written in, or save it as UTF-8."
    )


def _lines(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _unmarked_unicode(data: bytes) -> str:
    """UTF-16 shows in the zero byte that goes with each digit."""
    start = data[:4096]
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return codec
    return "utf-8"
