"""Redraw the gallery.

python docs/gallery/make.py            every figure, and docs/gallery.md
python docs/gallery/make.py NAME ...   those figures, and the page
python docs/gallery/make.py --page     the page alone
"""

import io
import itertools
import sys
import tempfile
from pathlib import Path

from PIL import Image

import ibmsim
from ibmsim.figures import selection, style
from ibmsim.scenario.files import bundled

HERE = Path(__file__).resolve().parent
LARGEST = 60_000  # bytes
# The first of these that `ibmsim run` draws for a scenario is the one shown.
PREFERRED = ("stand", "space-trait", "map", "traits", "categories", "passages", "phase", "size")
INTRODUCTION = """\
# Gallery

Each bundled scenario, with one of the figures that its command draws. `ibmsim init NAME` copies a scenario
to edit, and `ibmsim compare NAME` holds it against its limit. `python docs/gallery/make.py` writes this page
from `configs/`.
"""


def picture(name: str) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        drawn = dict(selection.figures(ibmsim.run(name, out=Path(scratch) / "run", workers=1)))
    figure = drawn[next(stem for stem in PREFERRED if stem in drawn)]
    for dpi, colours in itertools.product((90, 75, 60), (128, 48)):
        image, png = Image.open(io.BytesIO(style.render(figure, dpi=dpi))), io.BytesIO()
        image.convert("RGB").quantize(colours, Image.Quantize.FASTOCTREE).save(png, "PNG", optimize=True)
        if png.tell() < LARGEST:
            break
    return png.getvalue()


def introduction(path: Path) -> str:
    """The first paragraph of the comment that opens a scenario, which says where the model is from."""
    lines = path.read_text(encoding="utf-8").splitlines()
    return "\n".join(line[2:] for line in itertools.takewhile(lambda line: line.startswith("# "), lines))


def page() -> str:
    sections = [
        f"## {name}\n\n{introduction(path) or ibmsim.load(name).description}\n\n"
        f"[configs/{path.name}](../configs/{path.name}): `ibmsim run {name}`\n\n"
        f"![A run of {name}](gallery/{name}.png)\n"
        for name, path in bundled().items()
    ]
    return "\n".join([INTRODUCTION, *sections])


def main(arguments: list[str]) -> None:
    for name in [] if arguments == ["--page"] else arguments or bundled():
        size = (HERE / f"{name}.png").write_bytes(picture(name))
        print(f"{name}.png: {size / 1000:.0f} kB", flush=True)
    (HERE.parent / "gallery.md").write_text(page(), encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
