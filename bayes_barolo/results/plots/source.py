"""A lensed galaxy as it is seen, beside the source itself."""

import numpy as np
from contourpy import contour_generator
from matplotlib.figure import Figure
from scipy import ndimage

from .canvas import BLUE, Destination, Panels, tag
from .moment_maps import moment_maps
from .subjects import Fit
from .viewport import Viewport, label_sky


def plot_source(fit: Fit, path: Destination) -> Figure:
    view, cube, plane, centre = Viewport(fit), fit.cube, fit.source_plane, fit.centre
    panels = Panels(1, 3, (2.6, 2.6), path, gap=(0.6, 0))
    *images, source = (panels.panel(0, column) for column in range(3))
    maps = [moment_maps(fit, one)[0] for one in (cube, fit.model)]
    curves = contour_generator(z=np.ma.masked_invalid(plane["inverse_magnification"])).lines(0.0)

    def along(name: str, curve: np.ndarray) -> np.ndarray:
        return np.array([ndimage.map_coordinates(one, curve.T[::-1], float, order=1) for one in plane[name]])

    for axes, image, name in zip(images, maps, ("data", "model")):
        view.show(axes, image, cmap="Oranges", vmin=0, vmax=np.nanmax(maps[0]))
        for curve in curves:
            axes.plot(*view.offsets(*(along("seen_at", np.asarray(curve)).T - cube.origin).T), color=BLUE, lw=0.8)
        view.mark_beam(axes)
        tag(axes, f"{name}, critical curves")
        label_sky(axes, True, name == "data")

    (x, y, step), flux = plane["grid"], plane["flux"]
    rows, columns = np.indices((len(flux) + 1, flux.shape[1] + 1)) - 0.5
    east, north = np.tensordot(cube.sky, [x + columns * step - centre[0], y + rows * step - centre[1]], 1)
    source.pcolormesh(east, north, flux, cmap="Oranges", vmin=0)
    for curve in curves:
        source.plot(*cube.sky @ (along("comes_from", np.asarray(curve)) - centre[:, None]), color=BLUE, lw=0.8)
    beam, turn, half = cube.require_beam(), np.linspace(0, 2 * np.pi, 60), np.ptp(east) / 2
    major, minor, pa = (getattr(beam, *one) for one in (("major", beam.fwhm), ("minor", beam.fwhm), ("pa", 0.0)))
    sin, cos = np.sin(np.radians(pa)), np.cos(np.radians(pa))
    outline = np.array([[sin, cos], [cos, -sin]]) @ [major / 2 * np.cos(turn), minor / 2 * np.sin(turn)]
    outline = cube.sky @ plane["jacobian"] @ np.linalg.solve(cube.sky, outline)
    corner = (0.95 * half - np.abs(outline).max(1)) * [1, -1]
    source.fill(*(outline + corner[:, None]), facecolor=(1, 1, 1, 0.5), edgecolor="black", linewidth=0.7)
    source.set(xlim=(half, -half), ylim=(-half, half))
    tag(source, "source, caustics")
    label_sky(source, True, False)
    source.tick_params(labelleft=True)
    panels.title(fit.title)
    return panels.finish()
