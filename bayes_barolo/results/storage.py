"""A result as a folder of open files. docs/results.md describes the format."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import CubeError, ResultError
from . import fits_files
from .ecsv import read_table, write_table
from .gallery import PLOT_FILES, own_plots
from .manifest import MANIFEST, damaged, read_manifest, verify, write_manifest
from .result import PathLike, Posterior, Result
from .staging import STAGING_PREFIX, refuse_to_replace, staging

_FIELDS = ("method", "options", "seed", "norm", "free", "guesses", "notes", "warnings")
_POSTERIOR_FIELDS = ("names", "units", "priors", "statistics", "upper_limits", "data_id")
_ARRAYS = (
    "samples", "chains", "profile_radius",
    "aperture_offsets", "aperture_velocity", "aperture_data", "aperture_models",
)  # fmt: skip
_TABLES = ("rings", "first_stage", "diagnostics")
# Loading needs these, if they were saved. The rest follow from them, and may be deleted to save space.
_SOURCES = (
    *(f"{name}.ecsv" for name in _TABLES),
    *("data.fits", "model.fits", "mask.fits", "flux_map.fits", "posterior_arrays.fits", "posterior.nc"),
)
_FILES = (MANIFEST, *_SOURCES, "residual.fits", "summary.txt", *fits_files.MOMENT_FILES)
_RETIRED = "replaced.json"


def check_destination(folder: PathLike, overwrite: bool, plots: bool = True) -> None:
    """Raise `ResultError` if a result, with or without its plots, could not be saved in `folder`."""
    refuse_to_replace(Path(folder).expanduser(), _FILES + PLOT_FILES * plots, overwrite)


def save(result: Result, folder: PathLike, overwrite: bool) -> Path:
    folder = Path(folder).expanduser()
    check_destination(folder, overwrite, plots=False)
    _spare_the_input(result, folder)
    with staging(folder) as scratch:
        _write(result, scratch)
        _swap_in(scratch, folder)
    return folder


def load(folder: PathLike) -> Result:
    """The `Result` or `Posterior` that `save` wrote to `folder`. The original cube is not needed."""
    folder = Path(folder).expanduser()
    try:
        if not (folder / MANIFEST).is_file():
            cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            raise ResultError(f"{folder} is not a saved result: {cause}. Give the folder of a fit (--out).")
        record = read_manifest(folder / MANIFEST)
        for name in _SOURCES:
            if name in record["files"]:
                verify(folder / name, record)
        return _read(folder, record)
    except (OSError, CubeError) as error:
        raise ResultError(f"{folder} cannot be loaded: {error}") from error
    except (KeyError, TypeError) as error:
        raise damaged(folder / MANIFEST) from error


def _spare_the_input(result: Result, folder: Path) -> None:
    """A cube or mask that happens to be called data.fits or mask.fits is the user's, whatever `overwrite`."""
    inputs = [path for path in (result.cube.path, result.options.get("mask")) if isinstance(path, str)]
    for name in set(_FILES) - _previous_files(folder):
        for path in inputs:
            with suppress(OSError):
                if (folder / name).samefile(path):
                    raise ResultError(f"Saving would replace the input {path}. Choose another folder (--out).")


def _write(result: Result, folder: Path) -> None:
    record = {name: getattr(result, name) for name in _FIELDS} | {"cube_checksum": result.cube.checksum}
    for name in _TABLES:
        if (table := getattr(result, name, None)) is not None:
            write_table(table, folder / f"{name}.ecsv")
    (folder / "summary.txt").write_text(result.summary() + "\n", encoding="utf-8")
    fits_files.write_cubes(result, folder)
    fits_files.write_maps(result, folder)
    if isinstance(result, Posterior):
        from .inference_data import posterior_dataset

        record["posterior"] = {name: getattr(result, name) for name in _POSTERIOR_FIELDS}
        arrays = {name: getattr(result, name) for name in _ARRAYS if getattr(result, name) is not None}
        arrays |= {f"profiles.{name}": values for name, values in result.profiles.items()}
        fits_files.write_arrays(arrays, folder / "posterior_arrays.fits")
        posterior_dataset(result).to_netcdf(folder / "posterior.nc", group="posterior", engine="h5netcdf")
    write_manifest(folder, record)


def _read(folder: Path, record: dict[str, Any]) -> Result:
    fields = {name: record[name] for name in _FIELDS}
    fields["cube"], fields["model"], fields["mask"] = fits_files.read_cubes(folder)
    for name in _TABLES:
        if f"{name}.ecsv" in record["files"]:
            fields[name] = read_table(folder / f"{name}.ecsv")
    if "posterior" not in record:
        return Result(**fields)
    arrays = fits_files.read_arrays(folder / "posterior_arrays.fits")
    fields |= {name: record["posterior"][name] for name in _POSTERIOR_FIELDS}
    fields |= {name: arrays.pop(name, None) for name in _ARRAYS}
    fields["profiles"] = {name.removeprefix("profiles."): values for name, values in arrays.items()}
    has_map = "flux_map.fits" in record["files"]
    return Posterior(**fields, flux_map=fits_files.read_image(folder / "flux_map.fits") if has_map else None)


def _previous_files(folder: Path) -> set[str]:
    """The files of the result in `folder`, and of one that a killed save was replacing."""
    names: set[str] = set()
    for path in (folder / MANIFEST, *folder.glob(f"{STAGING_PREFIX}*/{_RETIRED}")):
        with suppress(ResultError):
            names |= read_manifest(path)["files"].keys() & set(_FILES)
    return names


def _swap_in(scratch: Path, folder: Path) -> None:
    """The old manifest goes first and the new one comes last, so that in between there is no result."""
    previous = _previous_files(folder)
    stale = [*previous, *own_plots(folder)] if previous or (folder / MANIFEST).exists() else []
    fresh = [path.name for path in scratch.iterdir()]
    with suppress(FileNotFoundError):
        (folder / MANIFEST).replace(scratch / _RETIRED)
    # People read the ring table without the manifest, so it too is there only when all else is.
    for name in sorted(stale, key=lambda name: name != "rings.ecsv"):
        (folder / name).unlink(missing_ok=True)
    for name in sorted(fresh, key=lambda name: (name == MANIFEST, name == "rings.ecsv")):
        (scratch / name).replace(folder / name)
    for leftover in folder.glob(f"{STAGING_PREFIX}*"):
        shutil.rmtree(leftover, ignore_errors=True)
