"""Each example runs at its small size, writes only where it is told to, and finds the truth."""

import re
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# Each script: a file that it writes, a number that it prints, and the range that this must lie in.
EXPECTED = {
    "corner_plot": ("corner.png", r"all rings +vdisp ([\d.]+)", (35, 45)),
    "simplex_beside_sampler": ("comparison.png", r"\n +1 +([\d.]+) ", (185, 220)),
    "model_choice": ("comparison.ecsv", r"flattens: (\S+)", (5, 200)),
    "own_sampler": ("chain.ecsv", r"vdisp +([\d.]+)", (35, 45)),
    "population": ("relation.png", r"\n  mean +([\d.]+)", (1.45, 1.65)),
    "dark_fraction": ("mass_model.png", r"at Re: ([\d.]+)", (0.3, 0.65)),
}


def test_every_example_is_run():
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*EXPECTED, "common", "make_manual", "posterior_pictures"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_barolo.BaroloWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path, monkeypatch, capsys):
    written, pattern, (low, high) = EXPECTED[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "out", "--quick"])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert low < float(re.search(pattern, capsys.readouterr().out)[1]) < high
    assert (tmp_path / "out" / written).stat().st_size > 0
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_the_sketches_of_the_manual_are_drawn(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["posterior_pictures", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / "posterior_pictures.py"), run_name="__main__")
    assert {path.name for path in tmp_path.iterdir()} == set(
        runpy.run_path(str(EXAMPLES / "make_manual.py"))["SKETCHES"]
    )


def test_the_manual_is_remade_step_by_step(tmp_path):
    script, docs = runpy.run_path(str(EXAMPLES / "make_manual.py")), EXAMPLES.parent / "docs"
    drawn = {name for _, names in script["pictures"](tmp_path).values() for name in names}
    assert drawn == {path.name for path in (docs / "figures").iterdir()}
    commands = [arguments[0] for arguments, _ in script["studies"](tmp_path, tmp_path, tmp_path).values()]
    assert all(command == "-c" or command.is_file() for command in commands)
    run, figures = script["run"], tmp_path / "figures"
    figures.mkdir()
    assert not run("step", ["-c", "raise SystemExit(1)"], ("a.png",), tmp_path, figures)
    assert run("step", ["-c", "open('a.png', 'w')"], ("a.png",), tmp_path, figures) and (figures / "a.png").exists()
    assert run("step", ["-c", "raise SystemExit(1)"], ("a.png",), tmp_path, figures)  # it is done, so it is skipped
