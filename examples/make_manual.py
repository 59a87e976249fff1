"""Draw every picture of the manual, and run each study whose figures it quotes.

python examples/make_manual.py [pictures | studies | STEP ...]

Pictures go to docs/figures. What a step prints goes to OUT/manual/STEP.txt, which also marks it as done, so a stopped
run resumes. Delete that file to repeat a step, and all of OUT after changing the code.
"""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCS, STUDIES = ROOT / "docs", ROOT / "examples" / "validation"
SKETCHES = ("forward_model.png", "degeneracy.png", "noise_patterns.png", "discrepancy.png")
U3 = """
from real_cubes import U3
cube = bb.Cube.read(sys.argv[1], **U3)
post = bb.fit(cube, "emcee")
post.plot_corner("corner.png")
bb.compare(bb.fit(cube), post).plot("comparison.png")
"""


def python(code: str) -> list[str]:
    return ["-c", f"import sys; sys.path.append({str(STUDIES)!r})\nimport numpy as np, bayes_barolo as bb\n{code}"]


def on_page(page: str, mark: str) -> str:
    """The page's own code block that holds `mark`, so that the page shows what was run."""
    blocks = re.findall(r"```py(?:thon)?\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    return next(block for block in blocks if mark in block)


def whole_page(page: str) -> list[str]:
    """Runs all of the page's code."""
    return python("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)))


def pictures(data: Path) -> dict[str, tuple[list, tuple[str, ...]]]:
    """Each step's arguments for Python, and the pictures that it leaves in its working folder."""
    return {
        "u3": ([*python(U3), data / "real" / "u3_25160_ha.fits"], ("corner.png", "comparison.png")),
        "hi-tutorial": (whole_page("hi-tutorial.md"), ("hi_rotation.png", "hi_gas.png", "hi_mass.png")),
        "ifu-tutorial": (whole_page("ifu-tutorial.md"), ("ifu_rotation.png", "ifu_corner.png")),
        "sketches": ([ROOT / "examples" / "posterior_pictures.py", "."], SKETCHES),
        "mass": ([ROOT / "examples" / "dark_fraction.py", "."], ("mass_model.png",)),
        "lens": (python(on_page("lenses.md", "lens.png")), ("lens.png",)),
        "slit": (python(on_page("slits.md", "slit.png")), ("slit.png",)),
        "companions": (whole_page("companions.md"), ("companions.png",)),
        "visibilities": (python(on_page("visibilities.md", "visibilities.png")), ("visibilities.png",)),
    }


def studies(data: Path, out: Path, peer: Path | None) -> dict[str, tuple[list, tuple[str, ...]]]:
    def study(script: str, *arguments: object) -> list:
        return [STUDIES / script, *arguments, "--data", data, "--out", out]

    beside = ["--peer", peer.resolve()] if peer else []
    steps = {
        "nature": study("nature.py", "known", "real", "FIRE", "beam_error", "faint and", *beside),
        "companion-study": study("nature.py", "companion", "--first", "5", "--draws", "2"),
        "pairs": study("nature.py", "pair", "--first", "5"),
        "ablation": study("ablation.py"),
        "agreement": study("agreement.py"),
        "visibility-study": study("visibilities.py", "--draws", "3"),
        "population": study("departures.py", "population", "--mocks", "20"),
        "fluxes": study("fluxes.py"),
        "lenses": study("optics.py", "arc", "ring", "--mocks", "4"),
        "slits": study("optics.py", "slit", "shutter", "grism", "--mocks", "6"),
        "forecast": python(on_page("recovery.md", "bb.forecast(") + "print(plan)"),
        "populations": study("populations.py"),
    }
    steps["speed"] = study("speed.py", "fit", "likelihood", "posterior", "others", "startup", *beside, "--rounds", "2")
    return {name: (arguments, ()) for name, arguments in steps.items()}


def run(name: str, arguments: list, drawn: tuple[str, ...], folder: Path, figures: Path) -> bool:
    done, partial = folder / f"{name}.txt", folder / f"{name}.part"
    if done.exists():
        print(f"{name}: done before, in {done}")
        return True
    print(f"{name}: running", flush=True)
    with partial.open("w") as log:
        failed = subprocess.run([sys.executable, *arguments], cwd=folder, stdout=log, check=False).returncode
    if failed:
        print(f"{name}: FAILED. What it printed is in {partial}")
        return False
    for picture in drawn:
        shutil.move(folder / picture, figures / picture)
    partial.rename(done)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("steps", nargs="*", default=["pictures", "studies"])
    parser.add_argument("--out", type=Path, default=Path("validation-runs"))
    parser.add_argument("--figures", type=Path, default=DOCS / "figures")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of reference cubes")
    parser.add_argument("--peer", type=Path, help="pyBBarolo's virtual environment, for the ratios of performance.md")
    args = parser.parse_args()
    data, out = args.data.resolve(), args.out.resolve()
    groups = {"pictures": pictures(data), "studies": studies(data, out, args.peer)}
    groups |= {name: {name: step} for group in groups.values() for name, step in group.items()}
    if unknown := [name for name in args.steps if name not in groups]:
        parser.error(f"there is no step {unknown[0]!r}. Choose from {', '.join(groups)}.")
    for folder in (out / "manual", args.figures):
        folder.mkdir(parents=True, exist_ok=True)
    chosen = {name: step for asked in args.steps for name, step in groups[asked].items()}
    return [run(name, *step, out / "manual", args.figures) for name, step in chosen.items()].count(False)


if __name__ == "__main__":
    sys.exit(main())
