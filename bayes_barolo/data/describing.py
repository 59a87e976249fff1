"""What was understood of a cube or a file, in words."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import BaroloWarning
from .celestial import frame_name
from .headers import quiet
from .layout import find_layout
from .reading import ReadOptions, read_beam, read_sky
from .sources import open_source
from .spectral_axis import IncompleteAxisError

if TYPE_CHECKING:
    from .cube import Cube


def _table(name: str, rows: list[tuple[str, str]], notes: Any, missing: list[str]) -> str:
    rows = [*rows, *(("note", note) for note in notes), ("to supply", "; ".join(missing) or "nothing")]
    text = [name, *(f"  {label:<12}{value}" for label, value in rows)]
    return "\n".join("".join(letter if letter.isprintable() else "?" for letter in line) for line in text)


def _grid_rows(shape: tuple[int, ...], sky: np.ndarray, keywords: dict[str, Any]) -> list[tuple[str, str]]:
    width, height = np.hypot(*sky)
    size = f"{width:.4g}" if math.isclose(width, height, rel_tol=1e-3) else f"{width:.4g} x {height:.4g}"
    up = round(math.degrees(math.atan2(*sky[:, 1])), 1) % 360
    orientation = f"+y at pa {up:g} deg, {'east left of north' if np.linalg.det(sky) < 0 else 'mirrored'}"
    if (frame := frame_name(keywords)) != "RA":
        orientation += f", {frame} grid"
    return [
        ("size", f"{shape[2]} x {shape[1]} pixels, {shape[0]} channels"),
        ("pixels", f"{size} arcsec, {orientation}"),
    ]


def describe_cube(cube: "Cube") -> str:
    rows = _grid_rows(cube.shape, cube.sky, cube.wcs_keywords)
    span = f"{cube.velocity[0]:.1f} to {cube.velocity[-1]:.1f} km/s in steps of {cube.channel_width:.4g}"
    rows.append(("velocity", f"{span}; {cube.velocity_convention}"))
    if cube.lines[0].name != "line":
        others = [f"{line.name} at {line.shift:+.0f} km/s" for line in cube.lines[1:]]
        rows.append(("lines", ", ".join([cube.lines[0].name, *others])))
    spread = f"sigma {cube.lsf_sigma:.3g} km/s ({'given' if cube.lsf_given else 'assumed'})"
    if len(cube.spectral_response) > 1:
        spread += f"; channels smoothed by {', '.join(f'{weight:.2g}' for weight in cube.spectral_response)}"
    rows += [
        ("beam", str(cube.beam or cube.beam_problem)),
        ("line spread", spread),
        ("noise", f"{cube.rms:.3g} {cube.bunit}".strip() if cube.rms else "none"),
    ]
    return _table(cube.name, rows, cube.notes, cube.missing())


def describe_file(source: Any, **read_options: Any) -> str:
    """Describe a file, also one that cannot be read as a `Cube` until more is supplied."""
    from .cube import Cube

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BaroloWarning)  # each is among the notes
        try:
            return Cube.read(source, **read_options).describe()
        except IncompleteAxisError as error:
            return _describe_header(source, ReadOptions(**read_options), error)


def _describe_header(source: Any, options: ReadOptions, problem: IncompleteAxisError) -> str:
    with quiet(), open_source(source, options.header, options.hdu) as opened:
        keywords = opened.image.keywords
        layout = find_layout(opened.image)
        notes = list(layout.notes)
        wcs, sky = read_sky(opened, layout, notes)
        beam, beam_problem = read_beam(opened, options.beam, layout, slice(0, layout.shape[0]), wcs, sky, notes)
    axis = layout.spectral or 3
    step = (keywords.matrix_row(axis, [axis]) or [0.0])[0]
    stated = (
        f"{keywords.text(f'CTYPE{axis}') or 'unnamed'}, {keywords.number(f'CRVAL{axis}', 0):.7g} "
        f"{keywords.text(f'CUNIT{axis}') or '(no unit)'} "
        f"at channel {keywords.number(f'CRPIX{axis}', 0) - 1:g}, in steps of {step:.5g}"
    )
    rows = [*_grid_rows(layout.shape, sky, wcs), ("spectrum", stated), ("beam", str(beam or beam_problem))]
    missing = list(problem.missing)
    if beam is None:
        missing.append("beam (--beam)")
    return _table(opened.name, rows, [*notes, str(problem)], missing)
