"""`resolve` on spectral images."""

from argparse import Namespace

import numpy as np

from ...io.measurement import Measurement
from ...plot import images as drawing
from ...resolve.constraints.linear import Closure, NonNegative
from ...resolve.images import some_pixels
from ...resolve.mcr import MCRFit, mcr_als
from ...resolve.rank import estimate_rank
from ..report import figures
from ..report.page import Page

MAPS = "maps.csv"
_MOST_DRAWN = 4  # images


def upright(image: Measurement) -> Measurement:
    """As (y, x, channels). A text export has x first."""
    if not image.names[0].casefold().startswith("x"):
        return image
    return image._picked((1, 0, 2), image.values.swapaxes(0, 1))


def resolved(cubes: list[np.ndarray], options: Namespace) -> MCRFit:
    if options.unimodal:
        raise ValueError("--unimodal needs rows in an order, which the pixels of an image lack")
    count = options.components
    if count is None:
        rows = np.concatenate([some_pixels(cube.reshape(-1, cube.shape[2])) for cube in cubes])
        count = int(estimate_rank(rows[~np.isnan(rows).all(axis=1)]))
    rules = [NonNegative(), *([] if options.closure is None else [Closure(options.closure)])]
    on_spectra = [NonNegative()] * (not options.signed)
    return mcr_als(cubes, count, image=True, on_concentrations=rules, on_spectra=on_spectra)


def _places(image: Measurement) -> list[np.ndarray]:
    pairs = zip(image.axes[:2], image.values.shape[:2], strict=True)
    return [np.arange(size) + 1 if axis is None else axis for axis, size in pairs]


def table(fit: MCRFit, parts: list[Measurement], files: list[str]) -> list[list[object]]:
    """A row for each pixel."""
    rows: list[list[object]] = [
        ["file", "y", "x", *(f"component {i + 1}" for i in range(len(fit.spectra)))]
    ]
    for file, part, maps in zip(files, parts, fit.concentrations_by_submatrix, strict=True):
        y, x = (grid.ravel().tolist() for grid in np.meshgrid(*_places(part), indexing="ij"))
        amounts = np.asarray(maps).reshape(len(y), -1).tolist()
        rows += [[file, *place, *own] for *place, own in zip(y, x, amounts, strict=True)]
    return rows


def add_images(
    page: Page,
    fit: MCRFit,
    cubes: list[np.ndarray],
    parts: list[Measurement],
    files: list[str],
    channels: figures.Axis,
) -> None:
    spectra = np.asarray(fit.spectra)
    each = zip(files, parts, cubes, map(np.asarray, fit.concentrations_by_submatrix), strict=True)
    for file, part, cube, maps in list(each)[:_MOST_DRAWN]:
        frame = _places(part), [part._title(0) or "y", part._title(1) or "x"]
        left = [
            np.sqrt(
                np.nansum((row - own @ spectra) ** 2, axis=1)
                / np.maximum(np.sum(row == row, axis=1), 1)
            )
            for row, own in zip(cube, maps, strict=True)
        ]
        page.heading(file, 3)
        page.figure(
            "The components together, each at its own scale.", drawing.composite, maps, *frame
        )
        caption = "The residual's deviation. A patch in it is a compound that the model lacks."
        page.figure(caption, drawing.one_map, left + 0 * maps[..., 0], *frame)
        for index, spectrum in enumerate(spectra):
            page.heading(name := f"Component {index + 1}", 4)
            page.figure("Its map.", drawing.one_map, maps[..., index], *frame)
            figures.add_profiles(page, "Its spectrum.", spectrum, channels, names=[name])
    if len(files) > _MOST_DRAWN:
        page.text(f"{MAPS} has the other {len(files) - _MOST_DRAWN} images.")
