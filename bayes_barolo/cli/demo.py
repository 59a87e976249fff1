"""The `demo` command: a mock galaxy, both kinds of fit, and the truth beside them."""

import itertools
from pathlib import Path

import click
import numpy as np

from ..data import Cube
from ..errors import ResultError
from ..models.disc import Disc, mock_cube
from ..pipeline.fit import fit
from ..results.comparison import compare
from ..results.result import Result
from .reporting import output_folder

_DEFAULT_FOLDER = "barolo-demo"
_RINGS, _RING_WIDTH, _LSF_SIGMA = 5, 6.0, 4.0


def run_demo(out: Path | None, overwrite: bool) -> None:
    if out is None:
        names = itertools.chain([_DEFAULT_FOLDER], (f"{_DEFAULT_FOLDER}-{n}" for n in itertools.count(2)))
        out = next(Path(name) for name in names if overwrite or not _in_use(Path(name)))
    elif _in_use(out) and not overwrite:
        raise ResultError(f"{out} is not empty. Choose another --out, or give --overwrite.")
    with output_folder(out):
        click.echo("Making a mock galaxy. The first run also compiles the model, which takes a while.")
        truth, cube = _mock()
        results = []
        for method in ("simplex", "emcee"):
            click.echo(f"Fitting by {method}...")
            results.append(fit(cube, method, rings=_RINGS, ring_width=_RING_WIDTH, seed=1))
        cube.write(out / "mock.fits", overwrite=overwrite)
        for result in results:
            result.save(out / result.method, overwrite=overwrite)
    click.echo(f"\n{_beside_truth(truth, results)}\n\nDrawing the figures...")
    for result in results:
        result.save_plots(out / result.method, overwrite=overwrite)
    compare(*results).save(out / "comparison", overwrite=overwrite)
    click.echo(
        f"Saved in {out}: mock.fits, and tables and figures in simplex, emcee and comparison.\n"
        f"Next, try: bayes-barolo fit {out / 'mock.fits'} --method laplace --curve vrot=arctan "
        f"--out {out / 'arctan'}"
    )


def _in_use(folder: Path) -> bool:
    return folder.exists() and (not folder.is_dir() or any(folder.iterdir()))


def _mock() -> tuple[Disc, Cube]:
    disc = Disc(
        x0=17.3,
        y0=17.8,
        vsys=1200,
        inc=58,
        pa=125,
        vrot=lambda radius: 180 * (2 / np.pi) * np.arctan(radius / 5),
        vdisp=14,
        z0=1.8,
        density=lambda radius: np.exp(-radius / 14),
        rings=10 * _RINGS,
        ring_width=_RING_WIDTH / 10,
    )
    cube = mock_cube(
        disc, (44, 36, 36), pixel_size=2.5, channel_width=12, beam=7.5, lsf_sigma=_LSF_SIGMA, peak_snr=15,
        noise="beam", seed=1,
    )  # fmt: skip
    return disc, cube


def _beside_truth(truth: Disc, results: list[Result]) -> str:
    radii = results[0].rings["radius"]
    rows = [(f'vrot at {radius:g}" (km/s)', "vrot", ring) for ring, radius in enumerate(radii)]
    middle = len(radii) // 2
    rows += [(f'vdisp at {radii[middle]:g}" (km/s)', "vdisp", middle)]
    rows += [(f"{name} (deg)", name, middle) for name in ("inc", "pa")]
    lines = [f"{'':22}{'truth':>7}   " + "".join(f"{result.method:>7}{'':19}" for result in results)]
    for label, name, ring in rows:
        line = f"{label:22}{truth.at(name, radii[ring])[0]:7.1f}   "
        for result in results:
            row = result.rings[ring]
            line += f"{row[name]:7.1f} ({row[name + '_lo']:.1f} to {row[name + '_hi']:.1f})".ljust(26)
        lines.append(line)
    lines.append("Intervals: the paper's 5% rise of the residual for simplex; 68% of the posterior for emcee.")
    return "\n".join(line.rstrip() for line in lines)
