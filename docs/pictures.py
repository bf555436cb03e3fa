"""`make pictures` draws docs/images from the results of the README's example and of the tutorial."""

import contextlib
import io
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

from matplotlib.figure import Figure
from PIL import Image

import gltgjax as gj
from tests.pages import ROOT, follow

plots = gj.plots
PICTURES = {  # the folder of a run, and the plots of it from left to right
    "mars-campaign": ("results", partial(plots.b_plane, after="TCM-1"), plots.delta_v),
    "first-tcm": ("first", plots.b_plane, plots.delta_v),
    "delivery": ("cruise", partial(plots.b_plane, after="TCM-1"), partial(plots.b_plane, after="TCM-3")),
    "orbit": ("orbit", partial(plots.trajectory, center="Sun"), plots.delta_v),
}


def drawn(folder: str, *panels: Callable[..., object]) -> io.BytesIO:
    figure, png = Figure(figsize=(10, 4.2), dpi=90, layout="constrained"), io.BytesIO()
    for panel, axes in zip(panels, figure.subplots(1, len(panels)), strict=True):
        panel(gj.read_result(folder), axes)
    figure.savefig(png)
    return png


def store(name: str, png: Path | IO[bytes]) -> None:
    """Keep a picture small: at most 900 pixels wide, in a palette of colours."""
    image = Image.open(png).convert("RGB")
    image.thumbnail((900, 900), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.FASTOCTREE).save(ROOT / f"docs/images/{name}.png", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        follow("README.md")
        follow("docs/tutorial.md")
        store("porkchop", Path("earth-mars.png"))
        for name, picture in PICTURES.items():
            store(name, drawn(*picture))
