"""Read a raster: an ESRI ASCII grid or, with rasterio, a GeoTIFF."""

import contextlib
import io
import math
import re
import warnings
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.spelling import quote, suggest
from ibmsim.scenario import cells
from ibmsim.scenario.files import decode

MAX_CELLS = 16_000_000

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_KEYS = (
    "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy",
    "nodata_value",
)  # fmt: skip
_ALIASES = {"xllcentre": "xllcenter", "yllcentre": "yllcenter", "nodata": "nodata_value"}
_HEADER_LINES = 100
_FORM = "A grid starts with the lines ncols, nrows, xllcorner, yllcorner and cellsize, each with its number."
_DEFAULT_NODATA = -9999.0  # by ESRI's definition of the format


@dataclass(frozen=True, eq=False)
class Raster:
    """Cells from the west and from the south."""

    x_edges: Floats
    y_edges: Floats
    values: Floats  # [x, y]; NaN for NODATA


def read_raster(content: bytes, label: str) -> Raster:
    """The format is told by the content, whatever the file is called."""
    if content.startswith(_TIFF):
        return _geotiff(content, label)
    text = decode(content, label)
    header, start = _header(text, label)
    columns, rows = (_count(header, key, label) for key in ("ncols", "nrows"))
    _check_size(columns, rows, label)
    edges = [_edges(header, axis, count, label) for axis, count in (("x", columns), ("y", rows))]
    values = _values(text[start:], columns, rows, label, text.count("\n", 0, start) + 1)
    nodata = header.get("nodata_value", _DEFAULT_NODATA)
    # The most negative 32-bit number is a common mark, and is printed with more digits in some places.
    values[np.abs(values - nodata) <= 1e-6 * abs(nodata) * (abs(nodata) > 1e30)] = np.nan
    return Raster(edges[0], edges[1], values[::-1].T)


def _header(text: str, label: str) -> tuple[dict[str, float], int]:
    """The numbers by key, and where the cells start. Lines above the first key are a title."""
    header: dict[str, float] = {}
    start = 0
    for line in range(1, _HEADER_LINES):
        end = text.find("\n", start) + 1 or len(text)
        entry = re.fullmatch(r'[\s"]*([A-Za-z_]*)[\s",;:=]*(.*?)[\s",;]*', text[start:end][:200], re.DOTALL)
        assert entry is not None
        word, rest = entry.groups()
        key, place = _ALIASES.get(word.lower(), word.lower()), f"{label}, line {line}"
        if key in _KEYS:
            value = float(cells.numbers([rest], "," if "," in rest else ".")[0])
            if key in header:
                raise InputError(f"the header gives {key} twice", "Keep one.", place)
            if math.isnan(value) and not (key == "nodata_value" and (_is_gap(rest) or not rest)):
                raise InputError(f"{key} is {quote(rest)}, not a number", _FORM, place)
            header[key] = value
        elif header and word and not _is_gap(word):
            raise InputError(f"a grid has no key {quote(word)}", suggest(word, _KEYS, "Keys"), place)
        elif header and (word or rest) and not rest.startswith("#"):
            break
        start = end
    if not header:
        raise InputError("this is neither an ESRI ASCII grid nor a GeoTIFF", _FORM, label)
    return header, start


def _is_gap(word: str) -> bool:
    return bool(word) and (cells.is_missing(word) or word.lower().lstrip("+-") in ("nan", "inf"))


def _count(header: dict[str, float], key: str, label: str) -> int:
    if key not in header:
        raise InputError(f"the header lacks {key}", _FORM, label)
    if header[key] < 1 or header[key] % 1:
        raise InputError(f"{key} is {header[key]:g}", "It must be a whole number from 1 up.", label)
    return int(header[key])


def _check_size(columns: int, rows: int, label: str) -> None:
    if columns * rows > MAX_CELLS:
        cause = f"the raster has {columns:,} × {rows:,} cells; the limit is {MAX_CELLS:,} in all"
        raise InputError(cause, "Crop it to the space, or resample it to larger cells.", label)


def _edges(header: dict[str, float], axis: str, count: int, label: str) -> Floats:
    corner, centre = f"{axis}llcorner", f"{axis}llcenter"
    size = header.get(f"d{axis}", header.get("cellsize"))
    if size is None or (corner in header) == (centre in header):
        wanted = "cellsize" if size is None else f"exactly one of {corner} and {centre}"
        raise InputError(f"the header needs {wanted}", _FORM, label)
    return _spaced(header.get(corner, header.get(centre, 0.0)), size, count, label, centre in header)


def _spaced(origin: float, size: float, count: int, label: str, centred: bool = False) -> Floats:
    """Edges worked out in decimals, so that the third cell of 0.1 ends at 0.3 exactly."""
    step = Decimal(repr(size))
    first = Decimal(repr(origin)) - centred * step / 2
    edges = np.array([float(first + i * step) for i in range(count + 1)])
    if not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        cause = f"cells of size {size:g} cannot be laid out from {origin:g}"
        raise InputError(
            cause, "The size must be above 0, and not lost in rounding beside the corner.", label
        )
    return edges


def _values(text: str, columns: int, rows: int, label: str, first_line: int) -> Floats:
    """[row, column]. The format lets a row run over several lines."""
    values = None
    with contextlib.suppress(ValueError):  # the quick way, for a clean file
        values = np.loadtxt(io.StringIO(text), ndmin=2) if text.strip() else None
    if values is None:
        lines = [line for line in text.split("\n") if not line.lstrip().startswith("#")]
        words, delimiter = _words("\n".join(lines), columns * rows)
        mark = cells.decimal_mark([words], delimiter)
        values = cells.numbers(words, mark)
        for word in dict.fromkeys(str(words[i]) for i in np.flatnonzero(np.isnan(values))):
            if not _is_gap(word):
                line = first_line + text.count("\n", 0, text.find(word))
                cause = (
                    "may be a decimal or a number of thousands"
                    if cells.is_ambiguous(word)
                    else "is not a number"
                )
                raise InputError(
                    f"{quote(word)} {cause}",
                    "Write plain numbers, with a decimal point.",
                    f"{label}, line {line}",
                )
    swapped = values.shape == (columns, rows) and 1 < rows != columns > 1
    if values.size != columns * rows or swapped:
        found = f"{values.shape[0]:,} rows of {values.shape[1]:,}" if values.ndim == 2 else f"{values.size:,}"
        cause = f"the header announces {rows:,} rows of {columns:,} values, but there are {found}"
        raise InputError(cause, "Check ncols and nrows, and that the file is whole.", label)
    return np.where(np.isfinite(values), values, np.nan).reshape(rows, columns)


def _words(text: str, wanted: int) -> tuple[list[cells.Cell], str]:
    """The cells and their delimiter. Commas are decimal marks if that gives the right number of cells."""
    text = text.replace('"', " ").replace(";", " ")
    words = text.split()
    if len(words) == wanted and not any(word.endswith(",") for word in words[:1000]):
        return list(words), ";"
    return list(text.replace(",", " ").split()), ","


def _geotiff(content: bytes, label: str) -> Raster:
    try:
        import rasterio
    except ImportError:
        remedy = "Install it with `pip install 'ibmsim[geotiff]'`, or save the raster as an ESRI ASCII grid."
        raise InputError("reading a GeoTIFF needs rasterio", remedy, label) from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.MemoryFile(content) as file,
            file.open(driver="GTiff") as grid,
        ):
            _check_size(grid.width, grid.height, label)
            dx, shear_x, x, shear_y, dy, y = grid.transform[:6]
            if grid.count != 1:
                raise InputError(f"the GeoTIFF has {grid.count} bands", "Save the one you need alone.", label)
            if grid.transform.is_identity or shear_x or shear_y or dx < 0:
                cause = "the GeoTIFF has no coordinates, or is rotated"
                raise InputError(cause, "Save it with rows from west to east, in the units of space.", label)
            values = (
                grid.read(1, masked=True).astype(np.float64).filled(np.nan) * grid.scales[0] + grid.offsets[0]
            )
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"cannot read the GeoTIFF: {quote(str(error), 200)}", "Save it again.", label
        ) from None
    values = np.where(np.isfinite(values), values, np.nan)
    rows, columns = values.shape
    if dy < 0:
        return Raster(
            _spaced(x, dx, columns, label), 0.0 - _spaced(-y, -dy, rows, label)[::-1], values[::-1].T
        )
    return Raster(_spaced(x, dx, columns, label), _spaced(y, dy, rows, label), values.T)
