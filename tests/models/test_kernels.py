"""The hot loops: their plain meaning, and their cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from galaxies import disc, observe
from operators import Case
from scipy import ndimage

import bayes_barolo as bb
from bayes_barolo._threads import thread_map
from bayes_barolo.likelihood.mixed_covariance import MixedCovariance
from bayes_barolo.models.field import Field, Instrument
from bayes_barolo.preprocess.light_fit import SmoothLight


def test_a_wide_field_is_binned_as_a_narrow_one_is():
    instrument = Instrument.of(observe(disc(), (3, 30, 320)))
    data = np.random.default_rng(0).standard_normal((3, 30, 320), np.float32)
    coarse = Field(instrument, data, np.ones(data.shape, bool), np.ones((1, 1, 1)), data > 0).coarser(2)
    expected = ndimage.gaussian_filter(data, (0, 0.9, 0.9))[:, ::2, ::2]
    assert coarse.data[:, 3:-3, 3:-3] == pytest.approx(expected[:, 3:-3, 3:-3], abs=1e-3)


def tiny_values():
    case = Case(correlated=True, beam=14.0, reach=4)
    deviance = MixedCovariance(np.array([np.eye(3), np.ones((3, 3))])).deviance(np.ones((1, 2)), np.arange(3.0)[None])
    return [SmoothLight(case.operator, case.disc(pa=133)).log_likelihood, *deviance.values]


@pytest.mark.slow
def test_plain_python_gives_the_compiled_numbers():
    here = Path(__file__).parent
    environment = os.environ | {
        "NUMBA_DISABLE_JIT": "1",
        "PYTHONPATH": os.pathsep.join(map(str, (here, *here.parents[:2]))),
    }
    command = [sys.executable, "-c", "from test_kernels import tiny_values; print(*tiny_values())"]
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert list(map(float, printed.split())) == pytest.approx(tiny_values(), abs=0.02)


def test_compiled_code_is_not_reused_after_a_function_that_it_calls_has_changed(tmp_path):
    """numba's own cache watches only the caller's file."""
    package = shutil.copytree(Path(bb.__file__).parent, tmp_path / "bayes_barolo", ignore=lambda *_: ["__pycache__"])
    head = "from .simd import hot_loop\n"
    (package / "models/caller.py").write_text(f"{head}from .called import f\n@hot_loop\ndef g():\n    return f()\n")
    for value in (1, 22):
        (package / "models/called.py").write_text(f"{head}@hot_loop\ndef f():\n    return {value}\n")
        command = [sys.executable, "-c", "from bayes_barolo.models.caller import g; print(g())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == value


def test_work_that_is_spread_may_spread_more():
    with thread_map(2) as spread:
        sums = list(spread(lambda k: sum(spread(abs, [k, -k])), range(5)))
    assert sums == [0, 2, 4, 6, 8]
