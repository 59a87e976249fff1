"""Ring tables."""

import numpy as np
from astropy.table import Column, Table
from astropy.units import Unit

from ..likelihood.model import Model
from ..model.rings import PA, ROW, UNITS
from .flags import Flag

_ORDER = ("vrot", "vdisp", "inc", "pa", "x0", "y0", "vsys", "z0", "density", "vrad")


def ring_table(model: Model, values: np.ndarray, low: np.ndarray, high: np.ndarray, flags: np.ndarray) -> Table:
    """Arrays are (parameter, ring). Intervals are written for the free parameters."""
    cube = model.cube
    table = Table([Column(model.rings.radius, "radius", unit="arcsec")])
    turns = np.zeros(values.shape)
    turns[PA] = np.nan_to_num(values[PA] // 360 * 360)  # an interval stays round its value, even across north
    for name in _ORDER:
        unit = UNITS[name] or cube.unit * Unit("km/s")
        for suffix, array in (("", values), ("_lo", low), ("_hi", high))[: 3 if name in model.free else 1]:
            table[name + suffix] = Column(array[ROW[name]] - turns[ROW[name]], unit=unit)
    table["flag"] = Column(
        flags.astype(int), description=", ".join(f"{flag.value} {flag.name}".lower() for flag in Flag)
    )
    table.meta.update(
        velocity_convention=cube.velocity_convention,
        lsf_sigma=float(cube.lsf_sigma),
        beam=str(cube.beam),
        norm=model.norm,
        ring_edges=model.rings.edges.tolist(),
    )
    return table
