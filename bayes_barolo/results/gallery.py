"""All of a result's plots as files."""

from pathlib import Path

from ..plots.labels import SOFTWARE
from .result import PathLike, Posterior, Result
from .staging import refuse_to_replace, staging

_OF_ANY = ("rings", "rotation_curve", "channels", "pv", "moments")
PLOT_FILES = tuple(f"{name}.png" for name in (*_OF_ANY, "corner", "spectra", "traces", "flux_map"))


def save_plots(result: Result, folder: PathLike, overwrite: bool) -> list[Path]:
    names = list(_OF_ANY)
    if isinstance(result, Posterior):
        names += ["corner", "spectra"]
        names += ["traces"] * (result.chains is not None) + ["flux_map"] * (result.flux_map is not None)
    folder = Path(folder).expanduser()
    paths = [folder / f"{name}.png" for name in names]
    refuse_to_replace(folder, [path.name for path in paths], overwrite)
    with staging(folder) as scratch:
        for name, path in zip(names, paths):
            getattr(result, f"plot_{name}")(scratch / path.name)
        for path in paths:
            (scratch / path.name).replace(path)
    return paths


def own_plots(folder: Path) -> list[str]:
    """The plots in `folder` that this package drew. A picture of the user's may have the same name."""
    return [name for name in PLOT_FILES if (folder / name).is_file() and _is_signed(folder / name)]


def _is_signed(path: Path) -> bool:
    with path.open("rb") as file:
        return b"Software\0" + SOFTWARE.encode() in file.read(512)
