"""Scenes from 0 to 1 that are unlike photos. Each is a function of a random generator and a side in pixels."""

import string
from collections.abc import Callable

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont

from bench import instruments

Random = np.random.Generator
Scene = Callable[[Random, int], np.ndarray]

_FONTS = ("DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "DejaVuSans-Bold", "cmr10")


def between(random: Random, low: float, high: float) -> float:
    """Evenly on a logarithmic scale."""
    return float(low * (high / low) ** random.random())


def _stretched(image: np.ndarray) -> np.ndarray:
    return (image - image.min()) / np.ptp(image)


def _field(random: Random, side: int, width: float | tuple[float, float]) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(random.normal(size=(side, side)), width)
    return (field - field.mean()) / field.std()


def _along(side: int, angle: float) -> np.ndarray:
    rows, columns = np.indices((side, side))
    return columns * np.cos(angle) + rows * np.sin(angle)


def _radii(random: Random, side: int) -> np.ndarray:
    return np.hypot(*(np.indices((side, side)) - random.uniform(0.3, 0.7, (2, 1, 1)) * side))


def _page(side: int) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    page = Image.new("L", (side, side), 255)
    return page, ImageDraw.Draw(page)


def fringes(random: Random, side: int) -> np.ndarray:
    bends = random.choice([0, 1, 4]) * _field(random, side, side / 6)
    return 0.5 + 0.5 * np.cos(2 * np.pi / between(random, 2.5, 12) * _along(side, random.uniform(0, np.pi)) + bends)


def lattice(random: Random, side: int) -> np.ndarray:
    count, turn, period = random.integers(2, 4), random.uniform(0, np.pi), between(random, 3, 10)
    waves = sum(np.cos(2 * np.pi / period * _along(side, turn + np.pi * k / count)) for k in range(count))
    return _stretched(np.exp(random.uniform(0.1, 1) * waves))


def zone_plate(random: Random, side: int) -> np.ndarray:
    radii = _radii(random, side)
    return 0.5 + 0.5 * np.cos(np.pi * random.uniform(0.2, 0.5) * radii**2 / radii.max())


def ridges(random: Random, side: int) -> np.ndarray:
    """As of a fingerprint or of magnetic domains."""
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) * between(random, 4, 10)
    band = np.fft.ifft2(np.fft.fft2(random.normal(size=(side, side))) * np.exp(-(((frequencies - 1) / 0.15) ** 2))).real
    return _stretched(np.tanh(band / band.std()))


def small_print(random: Random, side: int) -> np.ndarray:
    from matplotlib import get_data_path

    (page, pen), size = _page(side), int(random.integers(7, 15))
    font = ImageFont.truetype(f"{get_data_path()}/fonts/ttf/{random.choice(_FONTS)}.ttf", size)
    letters = [*string.ascii_lowercase * 3, *string.ascii_uppercase, *string.digits]
    for row in range(1, side, round(size * random.uniform(1.1, 1.6))):
        words = ("".join(random.choice(letters, random.integers(2, 9))) for _ in range(side // 10))
        pen.text((1, row), " ".join(words), font=font, fill=0)
    return np.asarray(page) / 255


def drawing(random: Random, side: int) -> np.ndarray:
    page, pen = _page(side)
    for _ in range(round(between(random, 8, 120))):
        left, top, right, bottom = random.integers(0, side, 4).tolist()
        if random.random() < 0.7:
            pen.line((left, top, right, bottom), fill=0, width=int(random.integers(1, 3)))
        else:
            pen.ellipse((left, top, left + right // 3, top + bottom // 3), outline=0)
    return np.asarray(page) / 255


def plot(random: Random, side: int) -> np.ndarray:
    """Axes, dotted lines and a grid of dots."""
    page, step = np.ones((side, side)), int(random.integers(5, 17))
    page[8:-8, 8] = page[-8, 8:-8] = 0
    for place in random.integers(12, side - 12, 4):
        (page if random.random() < 0.5 else page.T)[place, 10 : -10 : random.integers(2, 5)] = 0
    page[12:-12:step, 12:-12:step] = random.choice([0, 1])
    return page


def halftone(random: Random, side: int) -> np.ndarray:
    tones = _stretched(_field(random, side, side / 10))
    if random.random() < 0.4:  # error diffusion
        return np.asarray(Image.fromarray(np.uint8(255 * tones)).convert("1"), float)
    period, turn = between(random, 3.5, 8), random.choice([0, np.pi / 4, np.pi / 12])
    screen = sum(np.cos(2 * np.pi / period * _along(side, turn + k * np.pi / 2)) for k in range(2))
    return 1.0 * (tones > 0.5 + screen / 4)


def code(random: Random, side: int) -> np.ndarray:
    """A matrix code, a bar code or pixel art."""
    cell, kind = int(random.integers(2, 7)), random.integers(3)
    cells = random.integers(0, 5 if kind == 2 else 2, (1 if kind == 1 else side, side))
    return _stretched(np.broadcast_to(cells, (side, side))[np.ix_(*[np.arange(side) // cell] * 2)])


def weave(random: Random, side: int) -> np.ndarray:
    period, (rows, columns) = between(random, 3, 8), np.indices((side, side))
    over = (rows // period + columns // period) % random.integers(2, 4) == 0
    threads = np.abs(np.sin(np.pi / period * np.where(over, rows, columns)))
    return _stretched(threads * (1 + 0.15 * _field(random, side, 6)))


def grain(random: Random, side: int) -> np.ndarray:
    """Two phases, as in an alloy or a rock."""
    return 1.0 * (_field(random, side, between(random, 1, 4)) > random.uniform(-0.5, 0.5))


def foam(random: Random, side: int) -> np.ndarray:
    seeds = random.random((side, side)) < between(random, 7, 25) ** -2
    rows, columns = scipy.ndimage.distance_transform_edt(~seeds, return_distances=False, return_indices=True)
    cells = rows * side + columns
    return 1.0 * (scipy.ndimage.maximum_filter(cells, 2) != scipy.ndimage.minimum_filter(cells, 2))


def fibres(random: Random, side: int) -> np.ndarray:
    return _stretched(np.maximum(_field(random, side, (between(random, 4, 20), between(random, 0.7, 1.5))), 0))


def contours(random: Random, side: int) -> np.ndarray:
    """As of a map, or of a wound battery."""
    heights = _field(random, side, side / 8) * side / 10 if random.random() < 0.5 else _radii(random, side)
    return 1.0 * (heights / between(random, 4, 12) % 1 > 0.35)


def galaxy(random: Random, side: int) -> np.ndarray:
    disc = np.exp(-_radii(random, side) / (side * random.uniform(0.06, 0.2))) * np.exp(0.3 * _field(random, side, 3))
    return _stretched(disc + random.uniform(0, 3) * instruments.stars(side, int(random.integers(2**31)), 1.0, sky=0))


def mosaic(random: Random, side: int) -> np.ndarray:
    """A raw frame from behind a Bayer filter."""
    colours = np.stack([1 + 0.15 * _field(random, side, 12) for _ in range(3)]) * random.uniform(0.4, 1, (3, 1, 1))
    light = 0.3 + _stretched(_field(random, side, 10)) + 0.5 * (_field(random, side, 8) > 0.5)
    raw = light * np.take_along_axis(colours, (np.indices((1, side, side)) % 2).sum(axis=0), 0)[0]
    return raw / raw.max()


#: Those that an object can be made of.
SOLIDS: tuple[Scene, ...] = (fringes, lattice, zone_plate, ridges, small_print, code, grain, foam, fibres, contours)
PICTURES: tuple[Scene, ...] = (*SOLIDS, drawing, plot, halftone, weave, galaxy, mosaic)
