"""NPZ files that grow by appending.

`zipfile` keeps an entry in memory for every member, stamps each with the clock, and cannot reopen a file
whose writer was killed. Here a member is a run of bytes that does not depend on where it lies, so that any
worker can make it, and the zip directory is worked out from the members when the file is sealed.
"""

from __future__ import annotations

import io
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

Bytes = bytes | memoryview

_LOCAL = struct.Struct("<4s5H3I2H")
_CENTRAL = struct.Struct("<4s6H3I5H2I")
_LOCAL_SIGNATURE = b"PK\x03\x04"
_FULL = 0xFFFFFFFF  # in a 32-bit field: the value is in the ZIP64 extra field
_VERSION = 45
_FIXED = (_VERSION, 0x800, 0, 0, 33)  # UTF-8 names, not compressed, at midnight on 1 January 1980


class Member(NamedTuple):
    """Where one array lies in the file."""

    name: bytes
    offset: int  # of the header
    start: int  # of the NPY file within
    size: int
    crc: int

    @property
    def key(self) -> str:
        """The name under which `numpy.load` gives the array."""
        return self.name.decode().removesuffix(".npy")


def encode(key: str, array: NDArray[Any]) -> tuple[bytes, memoryview]:
    """A member as its header and its data. The data of a contiguous array are not copied."""
    array = np.asarray(array, order="C")
    description = _describe(array.dtype, array.shape)
    data = array.reshape(-1).view(np.uint8).data
    size, name = len(description) + len(data), f"{key}.npy".encode()
    extra = struct.pack("<2H2Q", 1, 16, size, size) if size >= _FULL else b""
    crc, short = zlib.crc32(data, zlib.crc32(description)), min(size, _FULL)
    header = _LOCAL.pack(_LOCAL_SIGNATURE, *_FIXED, crc, short, short, len(name), len(extra))
    return header + name + extra + description, data


@lru_cache(maxsize=1024)
def _describe(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """The NPY header of an array."""
    header = io.BytesIO()
    fields = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def members(file: BinaryIO, offset: int = 0) -> Iterator[Member]:
    """The whole members from `offset` on, whether or not the file was sealed."""
    end = os.fstat(file.fileno()).st_size
    while offset + _LOCAL.size <= end:
        file.seek(offset)
        signature, *_, crc, size, _, name_length, extra_length = _LOCAL.unpack(file.read(_LOCAL.size))
        start = offset + _LOCAL.size + name_length + extra_length
        if signature != _LOCAL_SIGNATURE or start > end:
            return
        name = file.read(name_length)
        if size == _FULL:
            size = struct.unpack("<2H2Q", file.read(extra_length))[2]
        if start + size > end:
            return
        yield Member(name, offset, start, size, crc)
        offset = start + size


def load(file: BinaryIO, member: Member) -> NDArray[Any]:
    """Read one array. Raises ValueError if it is damaged."""
    file.seek(member.start)
    array = np.lib.format.read_array(file, allow_pickle=False)
    header, _ = encode(member.key, array)
    if _LOCAL.unpack_from(header)[6] != member.crc:
        raise ValueError(f"the checksum of {member.key} is wrong")
    return array


def seal(path: Path) -> None:
    """Append the zip directory to a file of members, after which `numpy.load` opens it."""
    with open(path, "rb") as source, open(path, "ab") as file:
        start, count = file.tell(), 0
        for member in members(source):
            file.write(_entry(member))
            count += 1
        size = file.tell() - start
        if count >= 0xFFFF or start + size >= _FULL:
            record = (44, _VERSION, _VERSION, 0, 0, count, count, size, start)
            file.write(struct.pack("<4sQ2H2I4Q", b"PK\x06\x06", *record))
            file.write(struct.pack("<4sIQI", b"PK\x06\x07", 0, start + size, 1))
        count, size, start = min(count, 0xFFFF), min(size, _FULL), min(start, _FULL)
        file.write(struct.pack("<4s4H2IH", b"PK\x05\x06", 0, 0, count, count, size, start, 0))


def _entry(member: Member) -> bytes:
    """A member's record in the zip directory."""
    size, offset, extra = member.size, member.offset, b""
    if max(size, offset) >= _FULL:
        extra = struct.pack("<2H3Q", 1, 24, size, size, offset)
        size = offset = _FULL
    fields = (member.crc, size, size, len(member.name), len(extra), 0, 0, 0, 0, offset)
    return _CENTRAL.pack(b"PK\x01\x02", _VERSION, *_FIXED, *fields) + member.name + extra


def is_intact(path: Path) -> bool:
    """Whether the file has its directory, and every checksum is right."""
    try:
        with zipfile.ZipFile(path) as file:
            return file.testzip() is None
    except (zipfile.BadZipFile, ValueError, EOFError, RuntimeError):
        return False
