"""The corner plot."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from .canvas import BLUE, RED, Destination, Grid
from .labels import axis_label, literal, rounded, symbol

if TYPE_CHECKING:
    from ..results.result import Posterior

_BINS, _MOST_PARAMETERS = 32, 30
_SHADES = ("#B3D5E8", "#4D9CC9")


def plot_corner(posterior: "Posterior", columns: list[int], truths: np.ndarray, path: Destination) -> Figure:
    title = f"{posterior.cube.name} ({posterior.method})"
    if len(columns) > _MOST_PARAMETERS:
        kept = _thinned([posterior.names[column] for column in columns])
        title += f"\n{len(kept)} of {len(columns)} parameters; choose others with names"
        columns, truths = [columns[i] for i in kept], truths[kept]
    samples, count = posterior.samples[:, columns], len(columns)
    ranges = [_range(values, truth) for values, truth in zip(samples.T, truths)]
    side = float(np.clip(9 / count, 0.95, 2.2))
    grid = Grid(count, count, (side, side), path, (0.04, 0.04), left=1.05, bottom=1.05, right=0.3, top=0.6)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        on_left, on_bottom = column == 0 and row > 0, row == count - 1
        # Ticks cost more than all else, so only the outer panels have them.
        axes = grid.panel(row, column, ticks=3 if on_left or on_bottom else 0)
        if row == column:
            _draw_one(axes, samples[:, row], ranges[row], posterior.names[columns[row]])
        else:
            _draw_pair(axes, samples[:, column], samples[:, row], ranges[column], ranges[row])
            if np.isfinite(truths[row]):
                axes.axhline(truths[row], color=RED, linewidth=0.9)
        if np.isfinite(truths[column]):
            axes.axvline(truths[column], color=RED, linewidth=0.9)
        for axis, shown, index in ((axes.xaxis, on_bottom, column), (axes.yaxis, on_left, row)):
            axis.set_visible(shown)
            if shown:
                axis.set_ticks(_ticks(*ranges[index]))
                axis.set_tick_params(labelrotation=45, top=False, right=False)
                axis.set_label_text(axis_label(posterior.names[columns[index]], posterior.units[columns[index]], "\n"))
                place = (0.5, -0.55 / side) if axis is axes.xaxis else (-0.55 / side, 0.5)
                axis.set_label_coords(*place)
    if count > 1:
        lines = "\n".join(map(literal, title.split("\n")))
        text = f"{lines}\ncontours hold 68% and 95%"
        grid.figure.text(0.97, 0.97, text, ha="right", va="top", fontsize=min(8 + 0.6 * count, 20))
    return grid.finish(dpi=130)


def _thinned(names: list[str]) -> list[int]:
    """Every few rings, so that the panels stay readable."""
    rings = [int(tail) if (tail := name.rpartition("_")[2]).isdigit() else 0 for name in names]
    for step in range(2, len(names)):
        kept = [i for i, ring in enumerate(rings) if ring % step == 0]
        if len(kept) <= _MOST_PARAMETERS:
            return kept
    return list(range(_MOST_PARAMETERS))


def _range(values: np.ndarray, truth: float) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.1 * (high - low) or 1e-3 * abs(high) or 1.0
    # No further than the samples go, so that a bound shows as an edge.
    if high > low:
        low, high = max(low - margin, values.min()), min(high + margin, values.max())
    else:
        low, high = low - margin, high + margin
    return float(np.fmin(low, truth - margin)), float(np.fmax(high, truth + margin))


def _ticks(low: float, high: float) -> np.ndarray:
    inset = 0.08 * (high - low)  # labels at the very edge would run into the next panel's
    ticks = np.asarray(MaxNLocator(3, steps=[1, 2, 2.5, 4, 5, 10]).tick_values(low + inset, high - inset))
    return ticks[(ticks >= low + inset) & (ticks <= high - inset)]


def _draw_one(axes: Axes, values: np.ndarray, span: tuple[float, float], name: str) -> None:
    counts, edges = np.histogram(values, 24, span)
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
    axes.stairs(counts, edges, fill=True, facecolor=_SHADES[0], edgecolor=BLUE, linewidth=0.9)
    axes.vlines([low, high], 0, 1.1 * counts.max(), colors="black", linewidths=0.6, linestyles=":")
    axes.axvline(middle, color="black", linewidth=0.6)
    axes.set(xlim=span, ylim=(0, 1.1 * counts.max()))
    value, below, above = rounded(middle, low, high)
    interval = f"$^{{+{above}}}_{{-{below}}}$" if below else ""
    axes.set_title(f"{symbol(name)}\n{value}{interval}", fontsize=9.5, y=1, pad=5)


def _draw_pair(
    axes: Axes, x: np.ndarray, y: np.ndarray, x_span: tuple[float, float], y_span: tuple[float, float]
) -> None:
    counts = np.histogram2d(y, x, _BINS, [y_span, x_span])[0]
    density = np.pad(gaussian_filter(counts, 1.0 if len(x) > 2000 else 1.4), 1, "edge")
    # Levels hold shares of the samples themselves, so that the smoothing does not widen them.
    order = np.argsort(density[1:-1, 1:-1], axis=None)[::-1]
    held = np.searchsorted(np.cumsum(counts.ravel()[order]), np.array([0.95, 0.68]) * len(x))
    outer, inner = density[1:-1, 1:-1].ravel()[order[np.minimum(held, len(order) - 1)]]
    levels = np.maximum.accumulate([outer, inner, density.max()]) + np.array([1, 2, 3]) * 1e-9
    xs, ys = (low + (np.arange(_BINS + 2) - 0.5) * (high - low) / _BINS for low, high in (x_span, y_span))
    axes.set(xlim=x_span, ylim=y_span)
    axes.contourf(xs, ys, density, levels, colors=_SHADES, antialiased=True)
