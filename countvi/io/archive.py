"""The saved file: one zip of .npy arrays and a JSON document that says where each belongs.

Nothing in it is pickled, so reading runs no code. The document is
``{"format": "countvi", "version": ..., "written_by": ..., "kind": ..., "state": ...}``. Inside the
state, a JSON object has one key, which names what it stands for: ``dict`` (a list of key and value
pairs), ``tuple``, ``float`` (inf or nan) or ``array`` (the name of a member of the zip).
"""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from countvi._version import __version__
from countvi.arrays import Array, State
from countvi.errors import DataError, FormulaError
from countvi.memory import check_memory

FilePath: TypeAlias = str | os.PathLike[str]

# A change of format raises VERSION. Each codec knows the states of older versions by their keys.
VERSION = 2

_FORMAT = "countvi"
_DOCUMENT = "countvi.json"
_NUMERIC = "biuf"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def write(path: FilePath, kind: str, state: State) -> None:
    """Replace `path` all at once: a failure leaves what was there before."""
    arrays: dict[str, Array] = {}
    header = {"format": _FORMAT, "version": VERSION, "written_by": __version__, "kind": kind}
    document = json.dumps(header | {"state": _encode(state, arrays)}, allow_nan=False)
    with _replacing(Path(path).expanduser()) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal states give equal files.
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read(path: FilePath) -> tuple[str, State]:
    """The kind of thing saved, and its state."""
    with open(os.path.expanduser(path), "rb") as file:
        if file.read(2) != b"PK":
            raise _foreign(path)
        with _intact(path), zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_memory(size, f"'{path}'", "Load it on a machine with more.")
            document = _document(archive, path)
            kind, state = document["kind"], _decode(document["state"], archive)
            if not (isinstance(kind, str) and isinstance(state, dict)):
                raise ValueError("it holds no state")
    return kind, state


@contextmanager
def well_formed() -> Iterator[None]:
    """Around code that rebuilds objects from a state: turns its stumbles into one clear error."""
    try:
        yield
    except (FormulaError, DataError):
        raise
    except _MALFORMED as error:
        raise DataError(
            f"The saved file is damaged: its contents don't fit together ({error!r}). "
            "Use another copy, or fit the model and save it again."
        ) from error


@contextmanager
def _intact(path: FilePath) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except _UNREADABLE + _MALFORMED as error:
        raise DataError(
            f"'{path}' is truncated or damaged ({error}). Copy it again, or save it again."
        ) from error


def _foreign(path: FilePath) -> DataError:
    return DataError(f"'{path}' is not a countvi file. Load a file that save() wrote.")


def _document(archive: zipfile.ZipFile, path: FilePath) -> State:
    if _DOCUMENT not in archive.namelist():
        raise _foreign(path)
    document = json.loads(archive.read(_DOCUMENT))
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise _foreign(path)
    version = document["version"]
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise DataError(
            f"'{path}' was saved by a newer countvi ({document.get('written_by')}), in version "
            f"{version} of the format. countvi {__version__} reads up to version {VERSION}: "
            "upgrade it."
        )
    return document


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{path}': its folder doesn't exist.")
    draft = path.with_name(f".countvi-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if path.is_file():
                draft.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in _NUMERIC + "U":
        value = value.item()
    match value:
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | int() | float() | str():
            return value
        case list():
            return [_encode(item, arrays) for item in value]
        case tuple():
            return {"tuple": _encode(list(value), arrays)}
        case dict():
            return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
        case np.ndarray() if value.dtype.kind in _NUMERIC:
            name = f"{len(arrays)}.npy"
            arrays[name] = value
            return {"array": name}
    raise TypeError(f"Only numbers, text and numeric arrays can be saved, not {value!r}.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case list():
            return [_decode(item, archive) for item in value]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(_decode(items, archive))
        case {"dict": list(pairs)}:
            return dict(_decode(pairs, archive))
        case {"array": str(name)}:
            return _array(archive.read(name))
        case dict():
            raise ValueError(f"it has an unknown entry {list(value)}")
    return value


def _array(content: bytes) -> Array:
    """Checks the header first, so that a false shape cannot claim memory."""
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    size = math.prod(shape) * dtype.itemsize
    if dtype.kind not in _NUMERIC or size != len(content) - file.tell():
        raise ValueError("an array is not numeric, or not of its stated size")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
