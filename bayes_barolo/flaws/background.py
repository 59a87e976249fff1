"""Light that fills the field in some channels: the residual of a sky line, or foreground gas."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..data import Cube
from ..detect.levels import quantiles
from .findings import Finding, blanking, flux, name_channels, runs
from .view import Coarse, View, detection_limit, typical

_TILES = 4  # along each side of the field
_FEWEST_BEAMS = 12  # a smaller field is all galaxy
_FAINTEST, _FAINTEST_BESIDE_LINE = 0.25, 0.01  # of a voxel's noise and of the brightest source: less does no harm
_UNEVEN = 0.25  # the share by which the darkest tile may lie below an even background
_WIDEST_SKY_LINE = 200.0  # km/s, FWHM
_WIDEST_SHARE = 0.3  # of the band
_ROUGH = 1.5  # times the noise: what a plane leaves of a foreground that cannot be subtracted


def find_background(view: View) -> Iterator[Finding]:
    coarse, cube = view.coarse, view.cube
    seen = coarse.present.any(0)
    if seen.sum() < _FEWEST_BEAMS * max(1, coarse.beam**2) or len(cube.data) < 8:
        return
    quiet = _quiet_cells(coarse, seen)
    weight = coarse.weight[:, quiet]
    total = np.maximum(weight.sum(1), 1e-30)
    level = (weight * coarse.light[:, quiet]).sum(1) / total
    snr = level * np.sqrt(total / coarse.cell_patch)
    snr /= np.clip(typical(np.abs(snr[3:] - snr[:-3]), 0.35) / 0.64, 1, 2)
    noise = np.array([typical(view.noise(channel)) for channel in range(len(level))]) / coarse.unit
    least = np.maximum(_FAINTEST * noise, _FAINTEST_BESIDE_LINE * coarse.light.flat[coarse.snr.argmax()])
    strong = (np.abs(snr) > detection_limit(len(snr))) & (np.abs(level) > least)

    background, rough = np.zeros((len(level), 3)), np.zeros(len(level), bool)
    y, x = np.indices(seen.shape)
    plane = np.stack([np.ones(seen.shape), y / seen.shape[0] - 0.5, x / seen.shape[1] - 0.5], axis=-1)
    for run in runs(snr > 2) + runs(snr < -2):
        kind = _kind(coarse, seen, level, run, cube.channel_width) if strong[run].any() else ""
        for channel in range(max(run.start - 1, 0), min(run.stop + 1, len(level))) if kind else ():
            root, terms = np.sqrt(weight[channel]), 1 if kind == "even" else 3
            design, values = plane[quiet][:, :terms] * root[:, None], coarse.snr[channel, quiet]
            background[channel, :terms] = np.linalg.lstsq(design, values, rcond=None)[0]
            left = np.std(values - design @ background[channel, :terms]) * view.roughness[channel]
            rough[channel] = kind == "uneven" and left > _ROUGH
    background[rough] = 0

    if (mended := background.any(1)).any():

        def mend(cube: Cube) -> Cube:
            data = cube.data.copy()
            rows, columns = (
                ((np.arange(size) + 0.5) / coarse.step - 0.5) / cells - 0.5
                for size, cells in zip(coarse.shape, seen.shape)
            )
            for channel, (offset, up, across) in zip(np.flatnonzero(mended), background[mended] * coarse.unit):
                data[channel] -= offset + up * rows[:, None] + across * columns
            return replace(cube, data=data)

        # Its error is common to the galaxy's pixels, so it counts as much as their own noise does, or a little less.
        prior = float(np.sqrt((seen & ~quiet).sum() / quiet.sum()).clip(0, 1))
        height = level[mended][np.abs(level[mended]).argmax()] * coarse.unit
        lines = [np.where(np.isin(np.arange(len(level)), range(run.start, run.stop)), level, 0) for run in runs(mended)]
        yield Finding(
            f"A sky residual or smooth foreground, of up to {flux(cube, height)}, "
            f"covers the field in {name_channels(cube, mended)}.",
            "Its level away from the galaxy is subtracted.",
            mend,
            shapes=tuple(
                ("sky line", line / np.linalg.norm(line), prior * noise[line != 0].max())
                for line in lines
                if line.any()
            ),
        )
    if rough.any():
        yield Finding(
            f"Foreground emission, or an uneven sky residual, fills the field in {name_channels(cube, rough)}.",
            "Blanked.",
            blanking(rough),
        )


def _quiet_cells(coarse: Coarse, seen: np.ndarray) -> np.ndarray:
    """The cells that no source lights, or failing that the darkest third."""
    snr = np.where(coarse.present, coarse.snr, np.nan).reshape(len(coarse.snr), -1)
    low, middle = quantiles(snr[:, :: 1 + snr.shape[1] // 5000], 0.16, 0.5)
    # Each channel against its own spread, so that a foreground does not choose the cells.
    excess = np.nan_to_num((snr - middle[:, None]) / np.fmax(middle - low, 1)[:, None])
    score = ndimage.uniform_filter(np.clip(excess, -3, 6).mean(0).reshape(seen.shape), 3)
    low, third, middle = np.quantile(score[seen], [0.1, 0.35, 0.5])
    lit = ndimage.maximum_filter(score > middle + 2 * min(middle - low, np.sqrt(coarse.channel_patch / len(snr))), 3)
    bright = ndimage.maximum_filter(excess.max(0).reshape(seen.shape) > 6, 3)  # a narrow line hardly moves the score
    quiet = seen & (~lit | (score <= third))
    return quiet & ~bright if (quiet & ~bright).sum() > 0.15 * seen.sum() else quiet


def _kind(coarse: Coarse, seen: np.ndarray, level: np.ndarray, run: slice, channel_width: float) -> str:
    """Whether these channels' background is "even" or "uneven"; "" if it may belong to the galaxy."""
    y, x = (np.minimum((axis - axis.min()) * _TILES // (np.ptp(axis) + 1), _TILES - 1) for axis in np.nonzero(seen))
    tiles = np.eye(_TILES**2, dtype=np.float32)[y * _TILES + x]
    tiles = tiles[:, tiles.sum(0) > 0.3 * tiles.sum(0).max()]
    weight = coarse.weight[:, seen] @ tiles
    spectra = (coarse.weight * coarse.light)[:, seen] @ tiles / np.maximum(weight, 1e-30)
    trust = np.maximum(level[run] ** 2 @ weight[run], 1e-30)
    share = level[run] @ (weight * spectra)[run] / trust  # of the background, in each tile
    patch = np.minimum(tiles.sum(0), coarse.cell_patch) * min(coarse.channel_patch, run.stop - run.start)
    error = np.sqrt(patch / trust)

    excess = np.maximum(spectra - level[:, None], 0).max(1)  # the brightest source, above the background
    strength = np.zeros(len(level))
    strength[run] = level[run] / level[run][np.abs(level[run]).argmax()]
    width = np.sum(strength > 0.5)
    if width > max(5, _WIDEST_SHARE * len(level)):
        return ""
    if level[run].sum() < 0:
        # No galaxy is negative, and one may light some tiles. But a bowl or a stellar trough spans its whole line.
        if np.mean(share + 3 * error > 1 - _UNEVEN) > 0.6 and (share - 3 * error < 1 + _UNEVEN).all():
            return "even"
        narrow = width * channel_width < _WIDEST_SKY_LINE
        return "uneven" if narrow and np.mean(share > 0.25) > 0.6 and excess[run].sum() < 0.5 * excess.sum() else ""

    # The galaxy is another thing than the background if it shines where that is dark.
    core = strength > 0.1
    smooth = coarse.smooth.max((1, 2))
    beyond = ~ndimage.maximum_filter1d(core, 3) & (excess > 3 * level * excess[core].max() / level[run].max())
    apart = np.sum(beyond & (smooth > detection_limit(coarse.smooth.size)))
    likeness = level @ excess / (np.linalg.norm(level) * np.linalg.norm(excess) + 1e-30)
    # Away from the galaxy a background has one spectrum, whereas a galaxy's own line moves across the field.
    others = level * (strength == 0)
    left = spectra - np.outer(level - others, share) - others[:, None]
    noise = np.minimum(tiles.sum(0), coarse.cell_patch) * (
        len(level) + 2 * np.sqrt(2 * len(level) * coarse.channel_patch)
    )
    impurity = np.quantile(((weight * left**2).sum(0) - noise) / np.maximum(share**2 * trust, 1e-30), 0.45)
    darker, doubt = np.sort(share)[: len(share) // 2], float(np.median(error))
    if apart < 3:
        flat = np.abs(darker - 1).mean() + doubt < _UNEVEN / 2 and width <= max(5, _WIDEST_SHARE / 2 * len(level))
        return "even" if flat and likeness < 0.9 and impurity < 0.02 else ""
    doubt *= likeness < 0.7
    flat = darker[0] + 3 * doubt > 1 - _UNEVEN and abs(darker.mean() - 1) < _UNEVEN + 1.2 * doubt
    if flat and impurity < 0.1:
        return "even"
    spread = np.mean(share > 0.2) >= 0.85 and excess[core].max() < 8 * level[run].max()
    roomy = seen.sum() > 3 * _FEWEST_BEAMS * max(1, coarse.beam**2)
    return "uneven" if impurity < 0.15 and width < apart and spread and roomy else ""
