"""Text and JSON files, however an editor or a spreadsheet saved them."""

import codecs
import json
import os
import re
from typing import Any

from gpufc.errors import InputError
from gpufc.io.limits import check_limit

TEXT_BYTES = 2**28
NESTING = 100  # far below the depth at which printing a value overflows the stack

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, the zero bytes of the first characters tell the encoding.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5\xce-\xd1][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")
_OTHER_ALPHABET = re.compile(rb"[\x80-\xff]{4}")  # no Western word has so many accents in a row
_FETCH = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
_NOT_TEXT = {
    b"PK\x03\x04": "is a workbook or a zip archive. Save the table as CSV or TSV.",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook. Save the table as CSV or TSV.",
    b"\x1f\x8b": "is compressed with gzip. Give a plain text file.",
    b"{\\rtf": "is rich text. Save it as plain text.",
    b"/annex/objects/": f"only points to its content. {_FETCH}",
    b"version https://git-lfs": f"only points to its content. {_FETCH}",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, without a byte-order mark and with newlines as line ends."""
    path = os.fspath(path)
    content = _read_bytes(path)
    for start, fault in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"{path} {fault}")
    text = _decode(path, content)
    if text is None or "\0" in text:
        raise InputError(
            f"{path} is not text in UTF-8, UTF-16, UTF-32 or Windows-1252. Check that it is the "
            "right file, and save it as UTF-8."
        )
    if "\r" in text:
        # Windows programs that translate line ends twice write two carriage returns.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def read_json(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the object in a JSON file."""
    text = read_text(path)
    try:
        # Not orjson, which refuses the NaN that some fMRIPrep versions write.
        content = json.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON: {error if text.strip() else 'it is empty'}. "
            "Correct it, or restore it from its source."
        ) from None
    except ValueError:
        raise too_long(path) from None
    if not isinstance(content, dict):
        raise InputError(f'{path} holds no JSON object. Write it as {{"Name": value, ...}}.')
    if text.count("[") + text.count("{") > NESTING:
        nested_values(path, content)
    return content


def nested_values(path: str | os.PathLike[str], content: object) -> list[object]:
    """Return the plain values within lists and tables, and refuse those that lie too deep."""
    level, plain = [content], []
    for _ in range(NESTING):
        inner: list[object] = []
        for value in level:
            if isinstance(value, dict | list):
                inner += value.values() if isinstance(value, dict) else value
            else:
                plain.append(value)
        if not (level := inner):
            return plain
    raise too_deep(path)


def too_deep(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"{path} has brackets or keys nested {NESTING} or more deep. Check that it is the right "
        "file, and write its values plainly."
    )


def too_long(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{path} has a whole number with too many digits. Correct that number.")


def _read_bytes(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            check_limit(path, os.fstat(file.fileno()).st_size, TEXT_BYTES, "bytes of text")
            return file.read()
    except FileNotFoundError:
        if os.path.islink(path):
            raise InputError(f"{path} is a link to a file that is not there. {_FETCH}") from None
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None


def _decode(path: str, content: bytes) -> str | None:
    zeros = "".join("x" if byte else "0" for byte in content[:4])
    stated = next((name for mark, name in _MARKS if content.startswith(mark)), _ZEROS.get(zeros))
    for encoding in [stated] if stated else ["utf-8", "cp1252"]:
        try:
            foreign = encoding == "cp1252" and _OTHER_ALPHABET.search(content)
            return None if foreign else content.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and b"\0" not in content and _UTF8_LETTER.search(content):
                line = content.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path}, line {line}, is not UTF-8, although other parts of the file are. "
                    "Check its accents, and save it as UTF-8."
                ) from None
    return None
