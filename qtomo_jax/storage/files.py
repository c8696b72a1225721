"""From a path to its bytes and its text."""

import codecs
import contextlib
import hashlib
import os
import re
import unicodedata
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_FILE_BYTES

FilePath: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_BYTES = 4096
_CHECKSUMS: ContextVar[dict[str, str] | None] = ContextVar("checksums", default=None)
_AS_TABLE = "; save the counts as .csv"
_PACKED = " archive; unpack it first"
_KINDS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or .csv",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save the counts as JSON. For a Qiskit "
    "run that is json.dump(run, file, cls=ExperimentEncoder)",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"BZh[1-9]1AY": "a bzip2" + _PACKED,
    rb"\xfd7zXZ": "an xz" + _PACKED,
    rb"\x28\xb5\x2f\xfd": "a Zstandard" + _PACKED,
    rb"7z\xbc\xaf": "a 7-Zip" + _PACKED,
    rb"Rar!\x1a": "a RAR" + _PACKED,
    rb".{257}ustar[ \0]": "a tar" + _PACKED,
    rb"PAR1\x15": "a Parquet table" + _AS_TABLE,
    rb"ARROW1\0|FEA1": "an Arrow or Feather table" + _AS_TABLE,
    rb"SQLite format 3\0": "an SQLite database" + _AS_TABLE,
    rb"TDSm": "a LabVIEW TDMS file" + _AS_TABLE,
    rb"CPYU?A \d": "an Origin project" + _AS_TABLE,
    rb"CDF\x05": "a netCDF file of the format CDF-5; save it as netCDF 4",
    rb"SIMPLE  = ": "a FITS file" + _AS_TABLE,
    rb"root\0": "a ROOT file" + _AS_TABLE,
    rb"RD[XA][23]\n": "an R workspace" + _AS_TABLE,
    rb"Octave-1-[LB]": "in Octave's binary format; save it with -v7",
    # A type below 60, two sizes, a flag, and the length of a name.
    rb"[\0-\x3b]\0{3}.{8}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]": (
        "in MATLAB's format 4; save it with -v7"
    ),
    rb"PQ(TTTR|HISTO)": "a PicoQuant file of time tags; count the coincidences first",
    rb"QISKIT[\0-\x20]": "a QPY file, which holds circuits and no counts",
    rb"%PDF-": "a PDF document" + _AS_TABLE,
    rb"\x89PNG": "a PNG picture",
    rb"\xff\xd8\xff": "a JPEG picture",
    rb"GIF8[79]a": "a GIF picture",
    rb"II\*\0|MM\0\*": "a TIFF picture",
}
_ZIPPED = {
    "content.xml": "an OpenDocument file; save it as .xlsx or .csv",
    "xl/workbook.bin": "a binary Excel workbook; save it as .xlsx or .csv",
    "word/document.xml": "a Word document" + _AS_TABLE,
    ".iwa": "a Numbers document; export it as .xlsx or .csv",
    ".pkl": "an archive of pickles, as PyTorch writes, which are never loaded",
}


@contextlib.contextmanager
def recorded_reads() -> Iterator[dict[str, str]]:
    """The SHA-256 of every file that is read within, by its name."""
    token = _CHECKSUMS.set(checksums := {})
    try:
        yield checksums
    finally:
        _CHECKSUMS.reset(token)
        if (outer := _CHECKSUMS.get()) is not None:
            outer.update(checksums)


def read_bytes(path: FilePath, limit: int | None = None) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the name of a file, got {type(path).__name__}")
    limit = limit or MAX_FILE_BYTES
    try:
        with Path(path).expanduser().open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            size = os.fstat(file.fileno()).st_size
            content = b"" if size > limit else file.read((size or MAX_FILE_BYTES) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if size > limit or len(content) > max(size, MAX_FILE_BYTES):
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB")
    if not content.strip():
        raise InputError(f"{path}: the file is empty")
    if (checksums := _CHECKSUMS.get()) is not None:
        checksums[str(path)] = hashlib.sha256(content).hexdigest()
    return content


def start_of_large_file(path: FilePath) -> bytes:
    """The first bytes of a file that `read_bytes` would refuse as too large, or else none."""
    with contextlib.suppress(OSError, ValueError):  # `read_bytes` names the cause
        if (whole := Path(path).expanduser()).stat().st_size > MAX_FILE_BYTES:
            with whole.open("rb") as file:
                return file.read(_SAMPLE_BYTES)
    return b""


def record_checksum(path: FilePath) -> None:
    """Of a file that is never held in memory."""
    if (checksums := _CHECKSUMS.get()) is not None:
        with Path(path).expanduser().open("rb") as file:
            checksums[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    notes = []
    encoding = encoding or _evident_encoding(content)
    if encoding is None:
        encoding = _code_page(content)
        if _has_utf8_line(content):
            raise InputError(f"{name}: the file mixes UTF-8 with another encoding; save it again")
        notes.append(f"The file is not UTF-8; names were read as {encoding} (see --encoding).")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"encoding: unknown encoding {encoding!r}") from None
    except UnicodeError:
        raise InputError(f"{name}: not text in the encoding {encoding}") from None
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{name}: not a text file")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "")), notes


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    for half, encoding in ((sample[1::2], "utf-16-le"), (sample[0::2], "utf-16-be")):
        if half.count(0) > len(sample) / 4:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _has_utf8_line(content: bytes) -> bool:
    """Three UTF-8 letters in one line are no accident of a code page."""
    lines = (line for line in content.splitlines() if not line.isascii())
    decoded = (line.decode(errors="replace") for line in lines)
    return any("\ufffd" not in x and sum(not c.isascii() for c in x) >= 3 for x in decoded)


def _code_page(content: bytes) -> str:
    """Labels and numbers are ASCII in every code page, so a wrong guess changes only names."""
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in content.splitlines() if not line.isascii())
    pages = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "mac_roman", "cp850"]
    matches = from_bytes(foreign[: 16 * _SAMPLE_BYTES], cp_isolation=pages)
    plausible = {page for match in matches for page in match.could_be_from_charset}
    # A few accented letters are too little to go on, and Western Windows is the commonest source.
    for page in [*(page for page in pages if page in plausible), "cp1252"]:
        try:
            content.decode(page)
        except UnicodeDecodeError:
            continue
        return page
    return "latin-1"


def refused_kind(content: bytes) -> str | None:
    return next((x for mark, x in _KINDS.items() if re.match(mark, content[:512], re.DOTALL)), None)


def zipped_kind(members: list[str]) -> str:
    kinds = (kind for end, kind in _ZIPPED.items() if any(x.endswith(end) for x in members))
    return next(kinds, "a zip archive, but neither an .xlsx workbook nor NumPy's .npz; unpack it")
