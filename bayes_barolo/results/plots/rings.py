"""Ring parameters against radius, of one result or of several."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...quantities import QUANTITIES
from ..fields import Flag, with_ends
from ..figures import Fit
from ..text import is_angle, near
from .canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SMALL,
    TEXT,
    Destination,
    Panels,
    axis_label,
    flux_label,
    literal,
    power_of_ten,
)

_ALWAYS_SHOWN = ("vrot", "vdisp", "inc", "pa")
_LIMIT = "95% limit"
_LEAST_SPAN = {"deg": 7.0, "pix": 1.1, "km/s": 7.0}


def plot_rings(fit: Fit, path: Destination = None) -> Figure:
    names = [name for name in QUANTITIES if name in (*_ALWAYS_SHOWN, *fit.fitted) and name != "density"]
    names += ["density"] if len(names) > len(_ALWAYS_SHOWN) else ["vsys", "density"]
    rows = -(-len(names) // 2)
    grid = Panels(rows, 2, (3.3, 1.65), path, gap=(0.85, 0.08), bottom=0.85, top=room_above(fit))
    for i, name in enumerate(names):
        axes = grid.panel(*divmod(i, 2))
        draw_parameter(axes, fit, name)
        label_radius(axes, i >= len(names) - 2)
        label_kpc(axes, fit.kpc_per_arcsec if i < 2 else None)
    return _finish(grid, fit)


def plot_rotation_curve(fit: Fit, path: Destination = None) -> Figure:
    grid = Panels(2, 1, (5.2, 2.1), path, bottom=0.85, top=room_above(fit))
    for row, name in enumerate(("vrot", "vdisp")):
        axes = grid.panel(row, 0)
        draw_parameter(axes, fit, name, first_stage=False)
        label_radius(axes, row == 1)
        label_kpc(axes, fit.kpc_per_arcsec if row == 0 else None)
    return _finish(grid, fit)


def draw_parameter(axes: Axes, fit: Fit, name: str, first_stage: bool = True) -> None:
    rings, fitted = fit.rings, name in fit.fitted
    reference = reference_angle(rings)
    values = ring_values(rings, name, reference)
    scale, prefix = power_of_ten(np.nanmax(values[0], initial=0)) if name == "density" else (1.0, "")
    shown = [values / scale]
    if first_stage and fitted and fit.first_stage is not None:
        shown.append(ring_values(fit.first_stage, name, reference) / scale)
        nudge = 0.006 * rings.meta["ring_edges"][-1]
        draw_points(axes, fit.first_stage, shown[1], GREY, "first stage", -nudge, marker="s", markersize=3)
    if fitted and (bands := _bands(fit, name, reference)) is not None:
        radius, ends = bands[0], bands[1] / scale
        axes.fill_between(radius, ends[1], ends[3], color=BLUE, alpha=0.25, linewidth=0, label="68%")
        axes.fill_between(radius, ends[0], ends[4], color=BLUE, alpha=0.12, linewidth=0, label="95%")
        axes.plot(radius, ends[2], color=BLUE, linewidth=1)
        shown.append(np.array([np.interp(rings["radius"], radius, ends[i]) for i in (2, 0, 4)]))
    if fitted or name == "density":
        shown[0] = draw_fitted(axes, fit, name, shown[0], BLUE, "rings")
    else:
        axes.plot(rings["radius"], shown[0][0], "--", marker="." * (len(rings) == 1), color="0.3", label="fixed")
    if name == "vrot" and "vcirc" in rings.colnames:
        shown.append(ring_values(rings, "vcirc"))
        axes.plot(rings["radius"], rings["vcirc"], ":", color=GREEN, label="circular velocity")
    set_limits(axes, name, np.hstack(shown), rings.meta["ring_edges"][-1])
    if name == "density":
        axes.set_ylabel(f"$Σ$\n{flux_label(fit.cube.bunit, prefix)}", fontsize=7.5)
    else:
        axes.set_ylabel(axis_label(name, rings[name].unit))


def reference_angle(rings: Table) -> float:
    return float(np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(np.asarray(rings["pa"])))))) % 360)


def ring_values(rings: Table, name: str, reference: float = 0.0) -> np.ndarray:
    """Rows of values, lower ends and upper ends. Position angles are within half a turn of `reference`."""
    values = with_ends(rings, name)
    return near(values, reference, values[0]) if is_angle(name) else values


def draw_fitted(
    axes: Axes, fit: Fit, name: str, values: np.ndarray, colour: str, label: str, shift: float = 0.0, **style: Any
) -> np.ndarray:
    """As points, but an upper limit as an arrow. Returns `values` with those limits in their places."""
    limited = np.isfinite(fit.vdisp_limits + values[0]) & (name == "vdisp")
    draw_points(axes, fit.rings[~limited], values[:, ~limited], colour, label, shift, **style)
    if limited.any():
        radius, limits = np.asarray(fit.rings["radius"])[limited] + shift, fit.vdisp_limits[limited]
        axes.errorbar(radius, limits, limits / 4, uplims=True, fmt="_", color=colour, markersize=7, linewidth=1)
        axes.plot([], [], marker=r"$\downarrow$", color="0.3", markersize=7, linestyle="none", label=_LIMIT)
    return np.where(limited, fit.vdisp_limits, values)


def draw_points(
    axes: Axes, rings: Table, values: np.ndarray, colour: str, label: str, shift: float = 0.0, **style: Any
) -> None:
    """Flagged rings are hollow, and those with no value are crosses on the axis."""
    radius, known = np.asarray(rings["radius"]) + shift, np.isfinite(values[0])
    flagged = np.asarray(rings["flag"]) & ~Flag.VDISP_UPPER_LIMIT.value != 0  # that says nothing against the rest
    style = {"marker": "o", "markersize": 4.5, "color": colour, "linestyle": "none", **style}
    style["zorder"] = 2 if colour == GREY else 3
    axes.vlines(radius, values[1], values[2], color=colour, linewidth=1, zorder=style["zorder"])
    axes.plot(radius[~flagged], values[0, ~flagged], label=label, **style)
    if (flagged & known).any():
        axes.plot(radius[flagged], values[0, flagged], markerfacecolor="white", **style)
        axes.plot([], [], "o", color="0.3", markerfacecolor="white", markersize=4.5, label="flagged")
    if not known.all() and colour != GREY:
        floor = np.full((~known).sum(), 0.05)
        axes.plot(radius[~known], floor, "x", color=RED, transform=axes.get_xaxis_transform(), label="no fit")


def set_limits(axes: Axes, name: str, values: np.ndarray, outer: float) -> None:
    """Room for every value and the usual interval; one huge interval must not flatten the rest."""
    axes.set_xlim(0, outer)
    quantity = QUANTITIES[name]
    from_zero = quantity.limits == (0, np.inf)
    middle = values[0, np.isfinite(values[0])]
    if not middle.size:
        return
    widths = (values[2] - values[1])[np.isfinite(values[2] - values[1])]
    usual = 1.5 * np.median(widths) if widths.size else 0.0
    spare = max(usual, 0.3 * (middle.max() if from_zero else np.ptp(middle)))
    low, high = max(np.nanmin(values), middle.min() - spare), min(np.nanmax(values), middle.max() + spare)
    if from_zero:
        axes.set_ylim(0, 1.18 * high or 1)
    else:
        half = max(0.75 * (high - low), usual, _LEAST_SPAN.get(quantity.unit, 0) / 2)
        low, high = (low + high) / 2 - half, (low + high) / 2 + half
        axes.set_ylim(max(low, quantity.limits[0]), min(high, 1.03 * quantity.limits[1]))


def label_radius(axes: Axes, shown: bool) -> None:
    axes.tick_params(labelbottom=shown)
    axes.set_xlabel("radius (arcsec)" * shown)


def room_above(fit: Fit) -> float:
    return 0.45 if fit.kpc_per_arcsec is None else 0.9


def label_kpc(axes: Axes, kpc_per_arcsec: float | None, name: str = "radius") -> None:
    """A second scale of radius along the top."""
    if kpc_per_arcsec is not None:
        axes.tick_params(top=False)
        both_ways = (lambda r: np.multiply(r, kpc_per_arcsec), lambda r: np.divide(r, kpc_per_arcsec))
        above = axes.secondary_xaxis("top", both_ways)
        above.set_xlabel(f"{name} (kpc)")
        above.tick_params(direction="in", labelsize=SMALL, length=3)


def gather_legend(grid: Panels) -> None:
    entries: dict[str, Any] = {}
    for axes in grid.figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {label: handle for handle, label in zip(handles, labels) if label not in entries}
    labels = sorted(entries, key=lambda label: label in ("flagged", "no fit", _LIMIT))
    grid.legend([entries[label] for label in labels], labels)


def _bands(fit: Fit, name: str, reference: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Radii, and a posterior's quantiles there, if its samples give them between the rings."""
    if name not in fit.profiles:
        return None
    # Beyond the last ring with a value, the samples are only the prior.
    known = np.flatnonzero(np.isfinite(fit.rings[name]))
    shown = fit.radius <= fit.rings.meta["ring_edges"][known.max(initial=-1) + 1] * (1 + 1e-9)
    values = fit.profiles[name][:, shown]
    if is_angle(name):
        values = near(values, reference, values.mean(1, keepdims=True))
    return fit.radius[shown], np.quantile(values, [0.025, 0.16, 0.5, 0.84, 0.975], axis=0)


def _finish(grid: Panels, fit: Fit) -> Figure:
    grid.title(fit.title)
    gather_legend(grid)
    return grid.finish()


def plot_comparison(fits: Sequence[Fit], labels: Sequence[str], names: list[str], path: Destination = None) -> Figure:
    # A parameter that only one of them fitted has nothing to stand beside.
    names = [name for name in names if name == "vrot" or sum(name in one.fitted for one in fits) > 1]
    grid = Panels(len(names), 2, (3.5, 1.6), path, gap=(0.85, 0.08), bottom=0.85, top=room_above(fits[0]) + 0.2)
    outer = max(fit.rings.meta["ring_edges"][-1] for fit in fits)
    reference = reference_angle(fits[0].rings)
    shifts = (np.arange(len(fits)) - (len(fits) - 1) / 2) * 0.01 * outer
    for row, name in enumerate(names):
        left, right = grid.panel(row, 0), grid.panel(row, 1, ticks=4)
        shown = [ring_values(fit.rings, name, reference) for fit in fits]
        styles = cycle(zip((RED, BLUE, GREEN, ORANGE, PURPLE), "so^Dv"))
        for k, (fit, label, shift, (colour, marker)) in enumerate(zip(fits, labels, shifts, styles)):
            errors = (shown[k][2] - shown[k][1]) / 2
            # The space keeps in the legend a label that starts with an underscore.
            shown[k] = draw_fitted(left, fit, name, shown[k], colour, f" {literal(label)}", shift, marker=marker)
            right.plot(fit.rings["radius"], errors, color=colour, marker=marker, markersize=3.5, linewidth=1)
        set_limits(left, name, np.hstack(shown), outer)
        left.set_ylabel(axis_label(name, fits[0].rings[name].unit))
        right.set(xlim=(0, outer), ylim=(0, 1.1 * right.get_ylim()[1]))
        right.set_ylabel(f"± {left.get_ylabel()}")
        for axes, heading in ((left, "values"), (right, "half-widths of the intervals")):
            label_radius(axes, row == len(names) - 1)
            label_kpc(axes, fits[0].kpc_per_arcsec if row == 0 else None)
            axes.set_title(heading * (row == 0), fontsize=TEXT)
    grid.title(", ".join(dict.fromkeys(fit.cube.name for fit in fits)))
    gather_legend(grid)
    return grid.finish()
