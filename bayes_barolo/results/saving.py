"""A result as a folder of open files. docs/results.md describes the format."""

import re
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..errors import ResultError
from . import fits_files
from .fields import PathLike, PosteriorFields, ResultFields, each_cube
from .figures import PLOT_FILES, own_plots
from .line_flux import global_profile
from .manifest import MANIFEST, read_manifest, write_manifest
from .named import quantities_table
from .staging import STAGING_PREFIX, move, refuse_to_replace, staging, write_file
from .summary import both_summaries
from .surface_density import surface_density_table

# Where each field goes: the first two kinds into the manifest, the next two into posterior_arrays.fits.
FIELDS = ("method", "options", "seed", "norm", "free", "guesses", "notes", "warnings")
POSTERIOR_FIELDS = (
    "names", "units", "priors", "prior_records", "statistics", "upper_limits", "data_id",
    "verdict", "verdict_evidence", "verdict_reason", "departures", "reference_radius", "base_parameters",
)  # fmt: skip
ARRAYS = (
    "samples", "chains", "profile_radius", "magnification",
    "aperture_offsets", "aperture_velocity", "aperture_data", "aperture_models",
)  # fmt: skip
ARRAYS_BY_NAME = ("profiles", "ring_samples", "log_priors", "source_plane")
TABLES = ("rings", "first_stage", "companions", "diagnostics")
TRACER = "tracer"  # each cube of a joint fit is a result of its own, in tracer0, tracer1...
# Loading needs these, if they were saved. The rest follow from them, and may be deleted to save space.
SOURCES = (
    *(f"{name}.ecsv" for name in TABLES),
    *("data.fits", "model.fits", "mask.fits", "flux_map.fits", "posterior_arrays.fits", "posterior.nc"),
    "photometry.fits",
)
_DERIVED_TABLES = {
    "quantities.ecsv": quantities_table,
    "global_profile.ecsv": global_profile,
    "surface_density.ecsv": surface_density_table,
}
_FILES = (
    MANIFEST,
    *SOURCES,
    "residual.fits",
    "summary.txt",
    "summary_full.txt",
    *_DERIVED_TABLES,
    *fits_files.MOMENT_FILES,
)
_RETIRED = "replaced.json"


def check_destination(folder: PathLike, overwrite: bool, plots: bool = True, tracers: int = 0) -> None:
    """Raise `ResultError` if a result, with or without its plots, could not be saved in `folder`."""
    folder = Path(folder).expanduser()
    for place in (folder, *(folder / f"{TRACER}{number}" for number in range(tracers))):
        refuse_to_replace(place, _FILES + PLOT_FILES * plots, overwrite)


def save(result: ResultFields, folder: PathLike, overwrite: bool) -> Path:
    folder = Path(folder).expanduser()
    check_destination(folder, overwrite, plots=False, tracers=len(_tracers(result)))
    with staging(folder) as scratch:
        _write(result, scratch)
        fresh = [path.relative_to(scratch).as_posix() for path in scratch.rglob("*") if path.is_file()]
        previous = _previous_files(folder)
        _spare_the_input(result, [folder / name for name in set(fresh) - previous])
        _swap_in(scratch, folder, fresh, previous)
    return folder


def _tracers(result: ResultFields) -> tuple[PosteriorFields, ...]:
    return result.tracers if isinstance(result, PosteriorFields) else ()


def _spare_the_input(result: ResultFields, targets: list[Path]) -> None:
    """A cube or mask that happens to be called data.fits or mask.fits is the user's, whatever `overwrite`."""
    masks = result.options.get("mask")  # a joint fit may have a list of them
    inputs = [*(one.cube.path for one in each_cube(result)), *(masks if isinstance(masks, list) else [masks])]
    for target in targets:
        for path in inputs:
            with suppress(OSError):
                if isinstance(path, str) and target.samefile(path):
                    raise ResultError(f"Saving would replace the input {path}. Choose another folder (--out).")


def _write(result: ResultFields, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    record = {name: getattr(result, name) for name in FIELDS} | {"cube_checksum": result.cube.checksum}
    for name in TABLES:
        if (table := getattr(result, name, None)) is not None and table.columns:
            write_file(table, folder / f"{name}.ecsv")
    derived_tables = {}
    for name, make in _DERIVED_TABLES.items():
        with suppress(ResultError):  # this fit does not measure it
            derived_tables[name] = make(result)
    for name, table in derived_tables.items():
        write_file(table, folder / name)
    if result.photometry:
        fits_files.write_arrays(result.photometry, folder / "photometry.fits")
    for text, name in zip(both_summaries(result), ("summary.txt", "summary_full.txt")):
        write_file(text, folder / name)
    fits_files.write_cubes(result, folder)
    fits_files.write_maps(result, folder)
    if isinstance(result, PosteriorFields):
        from .inference_data import write_netcdf

        record["posterior"] = {name: getattr(result, name) for name in POSTERIOR_FIELDS}
        record["tracers"] = len(result.tracers)
        arrays = {name: getattr(result, name) for name in ARRAYS if getattr(result, name) is not None}
        for group in ARRAYS_BY_NAME:
            arrays |= {f"{group}.{name}": values for name, values in getattr(result, group).items()}
        if result.mass is not None:
            record["mass"], of_mass = result.mass.to_record()
            arrays |= {f"mass.{name}": values for name, values in of_mass.items()}
        fits_files.write_arrays(arrays, folder / "posterior_arrays.fits")
        write_file(partial(write_netcdf, result), folder / "posterior.nc")
        for number, tracer in enumerate(result.tracers):
            _write(tracer, folder / f"{TRACER}{number}")
    write_manifest(folder, record)


def _previous_files(folder: Path) -> set[str]:
    """The files of the result in `folder`, and of one that a killed save was replacing."""
    names: set[str] = set()
    for path in (folder / MANIFEST, *folder.glob(f"{STAGING_PREFIX}*/{_RETIRED}")):
        with suppress(ResultError):
            names |= {name for name in read_manifest(path)["files"] if re.sub(rf"^{TRACER}\d+/", "", name) in _FILES}
    return names


def _swap_in(scratch: Path, folder: Path, fresh: list[str], previous: set[str]) -> None:
    """The old manifest goes first and the new one comes last, so that in between there is no result."""
    places = {(folder / name).parent for name in previous} | ({folder} if (folder / MANIFEST).exists() else set())
    stale = [*(folder / name for name in previous), *(place / name for place in places for name in own_plots(place))]
    with suppress(FileNotFoundError):
        (folder / MANIFEST).replace(scratch / _RETIRED)
    # People read the ring table without the manifest, so it too is there only when all else is.
    for path in sorted(stale, key=lambda path: path.name not in (MANIFEST, "rings.ecsv")):
        path.unlink(missing_ok=True)
    for place in places - {folder}:
        with suppress(OSError):  # it also holds something of the user's
            place.rmdir()
    for name in sorted(fresh, key=lambda name: ("/" not in name, name.endswith(MANIFEST), name.endswith("rings.ecsv"))):
        move(name, scratch, folder)
    for leftover in folder.glob(f"{STAGING_PREFIX}*"):
        shutil.rmtree(leftover, ignore_errors=True)
