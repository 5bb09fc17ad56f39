"""The stored format: plain arrays in an uncompressed ``.npz``, with a kind and a version.

Every later release must read every earlier version. ``docs/regression.md`` describes the arrays.
"""

import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.lib import format as npy

from .linalg import Array

VERSION = 1
# The types that an array may have, by NumPy's kind. Any width and byte order of these is read.
TYPES: dict[str, type] = {"b": bool, "i": np.int64, "f": float, "c": complex, "U": str}


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    return Path(path)


def save(path: Any, kind: str, **arrays: Any) -> None:
    """Write a new file beside ``path``, and give it that name only once it is whole on the disk."""
    target = _as_path(path).resolve()  # so that a link goes on pointing at the file
    temporary = target.parent / f".{uuid4().hex}.tmp"
    try:
        with temporary.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            np.savez(file, kind=kind, version=VERSION, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _read(archive: zipfile.ZipFile, size: int, name: str, kinds: str, ndim: int) -> Array:
    """Read what the file holds. `numpy.load` would first allocate what a header claims."""
    entry = archive.getinfo(name + ".npy")
    if entry.compress_type != zipfile.ZIP_STORED or entry.compress_size > size:
        raise ValueError(f"{name} is compressed, or longer than the file")
    with archive.open(entry) as member:
        npy.read_magic(member)
        shape, is_fortran, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in kinds or len(shape) != ndim:
            raise ValueError(f"{name} has the type {dtype} and the shape {shape}")
        array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if is_fortran else "C")
    if dtype.kind in "fc" and not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array.astype(TYPES[dtype.kind])


@contextmanager
def loading(path: Any, kind: str, layout: dict[str, tuple[str, int]]) -> Iterator[dict[str, Any]]:
    """Yield the arrays, whose ``layout`` gives their kinds of type and their dimensions.

    Those without dimensions come as Python's scalars. An error in the block is blamed on the file.
    """
    with _as_path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            archive = zipfile.ZipFile(file)
            if (found := _read(archive, size, "kind", "U", 0).item()) != kind:
                raise ValueError(f"its kind is {found!r}")
            if (version := _read(archive, size, "version", "i", 0).item()) != VERSION:
                raise ValueError(
                    f"it has format version {version}, and this release reads {VERSION}; "
                    "if that is a newer one, upgrade woodbury-iter"
                )
            arrays = {name: _read(archive, size, name, *form) for name, form in layout.items()}
            yield {name: each if each.ndim else each.item() for name, each in arrays.items()}
        except Exception as error:  # zipfile and NumPy raise a dozen types for a damaged file
            raise ValueError(
                f"path {os.fspath(path)!r} is damaged, or is no {kind} that can be loaded: {error}"
            ) from error
