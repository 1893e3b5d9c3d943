"""Draws the manual's pictures from generated scenes: python -m docs.pictures [NAME...]"""

import importlib
import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

HERE = Path(__file__).parent
NAMES = sorted(path.stem for path in HERE.glob("[a-z]*.py") if path.stem != "panels")


def save(name: str, folder: Path) -> Figure:
    """Draw a picture and save it with a palette, which keeps the file small."""
    path, figure = folder / f"{name}.png", importlib.import_module(f"docs.pictures.{name}").draw()
    figure.savefig(path)
    with Image.open(path) as drawn:
        small = drawn.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
    small.save(path, optimize=True)
    return figure


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        save(name, HERE)
