"""Sources that are blended with a disc. The discs are clouds, and the neighbours are small rotating discs."""

import nature_mocks
import numpy as np
import pytest

import bayes_barolo as bb
from bayes_barolo.likelihood.observations import observe
from bayes_barolo.likelihood.options import ModelOptions
from bayes_barolo.preprocess.companions import separate
from bayes_barolo.preprocess.options import MaskOptions
from bayes_barolo.preprocess.source_mask import find_source_mask

SEEN = {"shape": (30, 33, 33), "pixel_size": 0.15, "channel_width": 30, "beam": 0.5, "central_velocity": 0}
DISC = bb.Disc(
    **{"rings": 8, "ring_width": 0.15, "x0": 16, "y0": 16, "vsys": 0, "inc": 55, "pa": 90, "vdisp": 30, "z0": 0.02},
    vrot=lambda radius: 180 * np.tanh(radius / 0.2),
    density=lambda radius: np.exp(-radius / 0.45),
)
ACROSS, BEHIND = (11, 19, -150, 0.25), (20, 21, 170, 0.2)  # x, y, velocity, and flux over the disc's


def blend(*sources, seed=1):
    alone = bb.mock_cube(DISC, clouds=100_000, seed=seed, **SEEN)
    data = alone.data + np.random.default_rng(seed).normal(0, alone.data.max() / 15, alone.shape)
    for x, y, velocity, flux in sources:
        dwarf = bb.Disc(rings=2, ring_width=0.12, x0=x, y0=y, vsys=velocity, inc=40, pa=20, vdisp=30, z0=0.02, vrot=30)
        light = bb.mock_cube(dwarf, clouds=10_000, seed=seed, **SEEN).data
        data = data + light * flux * alone.data.sum() / light.sum()
    return alone.with_data(data)


def found(cube, wanted=True):
    apart = separate(cube, find_source_mask(cube, MaskOptions()), None, wanted)
    return [(one.x, one.y, one.velocity, one.flux / apart.disc_flux) for one in apart.companions]


def assert_near(sources, truths):
    assert len(sources) == len(truths)
    assert np.all(np.abs(np.subtract(sources, truths)) < [0.7, 0.7, 15, 0.06])


@pytest.mark.parametrize("sources", [[ACROSS], [ACROSS, BEHIND]])
def test_each_companion_is_found(sources):
    assert_near(found(blend(*sources)), sources)


@pytest.mark.parametrize("seed", range(3))
def test_a_bright_clump_that_rotates_with_the_disc_stays_part_of_it(seed):
    assert found(blend((11, 16, 180 * np.sin(np.radians(55)), 0.3), seed=seed)) == []


def test_the_two_sides_of_a_strong_warp_are_not_companions():
    warped = bb.Disc(
        **{"rings": 40, "ring_width": 0.7, "x0": 33, "y0": 34, "vsys": 0, "inc": 55, "vdisp": 12, "z0": 0.2},
        pa=lambda radius: 60 + 40 * np.tanh((radius - 14) / 4),
        vrot=lambda radius: 150 * np.tanh(radius / 3),
        density=lambda radius: np.exp(-radius / 18),
    )
    seen = {"pixel_size": 1, "channel_width": 10, "beam": 4, "peak_snr": 15, "clouds": 3000, "seed": 1}
    assert found(bb.mock_cube(warped, (40, 68, 68), **seen)) == []


@pytest.mark.parametrize("place", [(12, 19), (11, 18, -130)])
def test_a_given_place_is_refined(place):
    assert_near(found(blend(ACROSS), [place]), [ACROSS])


def test_the_search_can_be_switched_off_and_an_empty_place_is_refused():
    assert found(blend(ACROSS), False) == []
    with pytest.raises(bb.OptionError, match="No emission that is blended"):
        bb.fit(blend(ACROSS), companions=[(200, 3)])
    with pytest.raises(bb.OptionError, match="on the cube's own axis"):
        bb.fit(blend(ACROSS), companions=[(11, 19, 1500)])


@pytest.mark.slow
def test_a_posterior_gives_the_disc_and_its_companion_and_saves_both(tmp_path):
    post = bb.fit(blend(ACROSS), "laplace", departures="none")
    (row,) = post.companions
    assert row["offset"] == pytest.approx(0.15 * np.hypot(5, 3), abs=0.06)
    assert row["east"] > 0 and row["north"] > 0
    assert row["velocity"] == pytest.approx(-150, abs=12)
    assert row["flux_share"] == pytest.approx(0.2, abs=0.03)
    assert 0 < row["flux_share_hi"] - row["flux_share_lo"] < 0.06
    assert np.median(post["inc"]) == pytest.approx(55, abs=5)
    assert post.rings["vrot"].value[2] == pytest.approx(180, rel=0.08)
    assert "companion" in post.summary()
    post.save(tmp_path / "out")
    assert np.array_equal(bb.load(tmp_path / "out").companions.as_array(), post.companions.as_array())


def test_the_simplex_masks_a_companion():
    result = bb.fit(blend(ACROSS), errors=False)
    assert len(result.companions) == 1
    assert np.median(result.rings["vdisp"].value) == pytest.approx(30, abs=5)
    assert result.rings["vrot"].value[2] == pytest.approx(180, rel=0.1)


def test_either_of_a_pair_can_be_the_disc():
    cube = blend((10, 20, -150, 0.7))
    for source, centre, other in ((1, (16, 16), (10, 20)), (2, (10, 20), (16, 16))):
        result = bb.fit(cube, source=source, errors=False)
        assert [np.median(result.rings[name].value) for name in ("x0", "y0")] == pytest.approx(centre, abs=1)
        assert tuple(result.companions["x", "y"][0]) == pytest.approx(other, abs=1)


def real(shared_data, name, draw=0, **observing):
    hdu, truth = nature_mocks.observe(shared_data / "nature", name, draw, **observing)
    other = truth["companion"]
    east, north = np.array([other["east"], other["north"]]) / nature_mocks.PIXEL
    return nature_mocks.read(hdu), truth, (truth["x0"] - east, truth["y0"] + north, other["share"])


@pytest.mark.parametrize("name", ["ugc5175", "ugc10075"])
def test_two_real_discs_that_pass_for_one_in_their_motions_are_parted(shared_data, name):
    cube, _, truth = real(shared_data, name, partner=(0.55, 0.8))
    ((x, y, _, flux),) = found(cube)
    assert np.all(np.abs(np.subtract((x, y, flux), truth)) < [2, 2, 0.15])


def test_a_first_guess_that_starts_the_wrong_way_round_is_turned(shared_data):
    cube, truth, _ = real(shared_data, "ugc11300", partner=(0.55, 0.8))
    guess = observe(cube, ModelOptions(), ("vrot", "vdisp", "inc", "pa", "x0", "y0", "vsys"), 8, False).guess
    assert guess.values["pa"] == pytest.approx(truth["pa"], abs=15)
    assert guess.speed == pytest.approx(truth["vsini"], rel=0.4)


@pytest.mark.slow
def test_a_neighbour_that_moves_with_the_disc_does_not_tilt_it_but_counts_as_its_light(shared_data):
    cube, truth, _ = real(shared_data, "ugc2855", companion=True)
    post = bb.fit(cube, "laplace")
    assert len(post.companions) == 0
    assert np.median(post["inc"]) == pytest.approx(truth["inc"], abs=8)
    whole = bb.fit(cube, companions=False, errors=False).flux()
    assert np.median(post.flux()).value == pytest.approx(whole.value, rel=0.04)
