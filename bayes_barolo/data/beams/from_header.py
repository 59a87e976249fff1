"""The beam that a file states, and whether a beam can belong to a cube."""

import re
from typing import Any

import numpy as np

from ...errors import OptionError
from ..headers import Keywords, assume
from ..units import unit_scale
from .base import Beam
from .gaussian import GaussianBeam
from .parsing import as_beam

SHAPE_KEYWORD = "PSFSHAPE"  # written beside BMAJ when the beam is not a Gaussian
_NUMBER = r"\s*([-+]?[\d.]+(?:[EeDd][-+]?\d+)?)"
_AIPS = re.compile(rf"BMAJ\s*={_NUMBER}\s*BMIN\s*={_NUMBER}(?:\s*BPA\s*={_NUMBER})?")
_MIRIAD = re.compile(rf"Beam\s*={_NUMBER}\s*x{_NUMBER}\s*arcsec,\s*pa\s*={_NUMBER}")


def size_problem(beam: Beam, pixel_size: float, shape: tuple[int, ...], smallest: float = 0.2) -> str:
    """Why the beam is unlikely on this grid, or nothing. `smallest` is in pixels."""
    field = pixel_size * max(shape[-2:])
    if beam.fwhm < smallest * pixel_size:
        where = f"far below a pixel ({pixel_size:.3g} arcsec)"
    elif beam.fwhm > field:
        where = f"larger than the field ({field:.3g} arcsec)"
    else:
        return ""
    return f"{beam.fwhm:.3g} arcsec is {where}, which suggests a mix-up of degrees and arcsec"


def given_beam(value: Any, pixel_size: float, shape: tuple[int, ...], notes: list[str]) -> Beam:
    beam = as_beam(value)
    # A user may mean "hardly any smearing", but a beam in degrees is a thousandth of a pixel.
    if problem := size_problem(beam, pixel_size, shape, smallest=0.01):
        raise OptionError(f"The beam of {problem}. Give beam (--beam) in arcsec.")
    if problem := size_problem(beam, pixel_size, shape):
        assume(notes, f"The beam of {problem}. Check beam (--beam).")
    return beam


def header_beam(
    keywords: Keywords, table: Any, channels: slice, pixel_size: float, north: float, notes: list[str]
) -> Beam | None:
    """`table` is CASA's table of beams, if any; `north` the position angle of the grid's own pole."""
    if shape := keywords.text(SHAPE_KEYWORD):
        try:
            return as_beam(shape) if shape.startswith(("moffat:", "gaussians:")) else None
        except OptionError:
            return None
    stated = _from_table(table, channels, pixel_size, notes) or _from_keywords(keywords, notes)
    if stated is None:
        return None
    major, minor, pa = stated
    if north and major != minor:
        notes.append("The beam's position angle is taken to be from the pole of the file's own coordinates.")
    return GaussianBeam(major, minor, pa + north)


def _from_keywords(keywords: Keywords, notes: list[str]) -> tuple[float, float, float] | None:
    for major_key, minor_key, pa_key, scale in (("BMAJ", "BMIN", "BPA", 3600), ("BMMAJ", "BMMIN", "BMPA", 1)):
        major, minor = keywords.number(major_key, 0.0, lax=True), keywords.number(minor_key, 0.0, lax=True)
        if major > 0:
            if minor <= 0:
                notes.append(f"The header has no {minor_key}: the beam is taken to be round.")
            elif minor != major and pa_key not in keywords:
                assume(notes, f"The header has no {pa_key}: 0 is assumed. Give beam (--beam) if it is not.")
            return (
                major * scale,
                (minor if minor > 0 else major) * scale,
                keywords.number(pa_key, 0.0, lax=True),
            )
    for line in reversed(keywords.history):  # the last step of the reduction counts
        for pattern, scale in ((_AIPS, 3600), (_MIRIAD, 1)):
            if match := pattern.search(line):
                try:
                    major, minor, pa = (float(text.upper().replace("D", "E")) for text in match.groups("0"))
                except ValueError:
                    continue
                if major > 0 and minor > 0:
                    notes.append("The beam is from the header's HISTORY.")
                    return major * scale, minor * scale, pa
    return None


def _from_table(table: Any, channels: slice, pixel_size: float, notes: list[str]) -> tuple[float, float, float] | None:
    if table is None:
        return None
    columns = {column.name.upper(): column for column in table.columns}
    if not {"BMAJ", "BMIN", "BPA"} <= columns.keys():
        return None
    rows = table.data
    major, minor, pa = (np.array(rows[name], dtype=float).ravel() for name in ("BMAJ", "BMIN", "BPA"))
    usable = np.isfinite(major + minor + pa) & (minor > 1e-20)  # CASA marks blank channels with 1e-38
    if "POL" in columns:
        usable &= rows["POL"] == rows["POL"].min()
    number = rows["CHAN"] if "CHAN" in columns else np.arange(major.size)
    kept = usable & (number >= channels.start) & (number < channels.stop)
    usable = kept if kept.any() else usable
    if not usable.any():
        return None
    major, minor, pa = major[usable], minor[usable], pa[usable]
    scale = unit_scale(columns["BMAJ"].unit, "arcsec")
    if scale is None:
        scale = 3600.0 if np.median(major) < 0.02 * pixel_size else 1.0
        notes.append(f"The table of beams has no usable unit: {'degrees' if scale > 1 else 'arcsec'} assumed.")
    major = major * scale
    minor = minor * (unit_scale(columns["BMIN"].unit, "arcsec") or scale)
    pa = pa * (unit_scale(columns["BPA"].unit, "deg") or 1.0)
    size = np.sqrt(major * minor)
    spread = np.ptp(np.percentile(size, [5, 95])) / np.median(size)
    message = f"The beam is the median of the table of beams, which vary by {spread:.1%}."
    if spread > 0.1:
        assume(notes, message + " Smooth the cube to one beam, or give beam (--beam).")
    else:
        notes.append(message)
    mean_pa = np.degrees(np.angle(np.exp(2j * np.radians(pa)).sum())) / 2
    mean_pa += np.median((pa - mean_pa + 90) % 180 - 90)
    return float(np.median(major)), float(np.median(minor)), float(mean_pa)
