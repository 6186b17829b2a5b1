"""What follows a chip's noise law, and what stays when one part of the chip is changed."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import assert_mean, close

from xbarmc.analytic._theory._devices import device_moments
from xbarmc.cli._hardware import parse_hardware
from xbarmc.simulator import Converter, Hardware, Wires, noise, sample_conductances
from xbarmc.simulator._io._serial import from_data, to_data
from xbarmc.simulator._model._hardware import borrowed_fit_note

JOSHI = noise.preset("pcm-joshi")
AGED = {"drift": noise.Drift(86_400), "read_noise": noise.PcmReadNoise()}
HERMES = Hardware(noise=noise.preset("pcm-hermes"), **AGED)
FULL = Hardware(
    g_max=25e-6,
    stuck=noise.Stuck(0.01, 0.02),
    drift=noise.Drift(60, 0.05, 0.01, t0=5, compensate=True),
    read_noise=noise.ReadNoise(1e-7, 0.02),
    wires=Wires(1, 2, 1e-5),
    dac=Converter(4, 0.3),
    adc=Converter(8, 0.5),
)


def test_a_new_law_brings_its_clipping_unless_one_was_chosen():
    plain = Hardware(g_max=25e-6)
    for base in (plain, replace(plain, r_tia=1e3), pickle.loads(pickle.dumps(plain))):
        assert replace(base, noise=JOSHI).clip == "zero"
    assert parse_hardware({"noise": "pcm-joshi"}, base=from_data(to_data(plain))).clip == "zero"
    for clip in ("none", "range"):
        assert replace(plain, noise=JOSHI, clip=clip).clip == clip
        assert replace(replace(plain, clip=clip), noise=JOSHI).clip == clip


@pytest.mark.parametrize(
    ("settings", "field", "changes"),
    [
        ({"drift": "1h"}, "drift", {"time": 3600}),
        ({"drift": "1h,0.1"}, "drift", {"time": 3600, "nu": 0.1}),
        ({"drift": "1h,fit"}, "drift", {"time": 3600, "nu": None, "nu_sigma": 0}),
        ({"stuck": "5%"}, "stuck", {"low": 0.05}),
        ({"read_noise": "5%"}, "read_noise", {"relative": 0.05}),
        ({"wire": "3"}, "wires", {"r_word": 3, "r_bit": 3}),
        ({"dac": "6"}, "dac", {"bits": 6}),
        ({"adc": "6,auto"}, "adc", {"bits": 6, "full_scale": None}),
    ],
)
def test_an_option_changes_only_what_it_names(settings, field, changes):
    expected = replace(FULL, **{field: replace(getattr(FULL, field), **changes)})
    assert parse_hardware(settings, base=FULL) == expected


@pytest.mark.parametrize(
    ("key", "value", "text"),
    [
        ("stuck", noise.Stuck(0.01), "1%"),
        ("stuck", (0.01, 0.02), "1%,2%"),
        ("wires", Wires(2), "2"),
        ("wires", 2, "2"),
        ("wires", 0, "0"),
        ("adc", 8, "8"),
        ("dac", (8, 0.5), "8,0.5V"),
        ("drift", 3600, "1h"),
        ("drift", [3600, 0.05, 0.01], "1h,0.05,0.01"),
        ("read_noise", 1e-7, "1e-7"),
        ("read_noise", "pcm", "pcm"),
        ("noise", "pcm-joshi", "pcm-joshi"),
    ],
)
def test_python_takes_what_the_command_line_takes(key, value, text):
    settings = {"g_max": 25e-6, "wire" if key == "wires" else key: text}
    assert Hardware(g_max=25e-6, **{key: value}) == parse_hardware(settings)


def test_hermes_keeps_nine_tenths_after_a_day():
    hardware, g = replace(HERMES, read_noise=None), np.array([10.35e-6])
    kept = 1 + device_moments(hardware, g)[0] / g
    assert kept[0] == pytest.approx(0.900, abs=5e-4)
    assert_mean(sample_conductances(hardware, g, trials=20_000) / g, kept)


@pytest.mark.parametrize(
    ("v", "centre", "spread", "q"),
    [
        (0.005, 0.13, 0.04, 0.04),
        (0.05, 0.09773484, 0.03364879, 0.02716671),
        (0.5, 0.0564, 0.012075, 0.0217),
    ],
)
def test_each_branch_of_the_hermes_fit_meets_its_check_values(v, centre, spread, q):
    g = np.array([v * 10.35e-6])
    assert np.ravel(HERMES.drift.exponent_at(g)) == close([centre, spread], 1e-6)
    reads = noise.PcmReadNoise(fit="pcm-hermes")
    hardware = Hardware(g_min=0, g_max=10.35e-6, noise=noise.Gaussian(0), read_noise=reads)
    variance = (g * q) ** 2 * np.log(200 / 1024e-9)
    assert device_moments(hardware, g)[1] == close(variance, 1e-5)
    assert_mean((sample_conductances(hardware, g, trials=100_000) - g) ** 2, variance)


def test_the_fit_follows_the_law_unless_one_was_chosen():
    other = {"noise": noise.preset("pcm-nandakumar"), "g_max": 25e-6}
    assert (HERMES.drift.t0, HERMES.drift.fit, HERMES.read_noise.fit) == (200, *["pcm-hermes"] * 2)
    for hermes in (HERMES, from_data(to_data(HERMES))):
        assert replace(hermes, **other) == Hardware(**other, **AGED)
    assert parse_hardware({"drift": "1h,0.05"}, base=HERMES).drift == noise.Drift(3600, 0.05)
    for chosen in (noise.Drift(9, fit="pcm-nandakumar"), noise.Drift(9, 0.05)):
        assert replace(HERMES, drift=chosen).drift == chosen
    assert replace(HERMES, drift=noise.Drift(9, t0=50)).drift.t0 == 50


def test_hermes_stored_without_its_fit_opens_with_it_and_is_stored_as_another_chip():
    old = to_data(Hardware(noise=HERMES.noise)) | {"read_noise": {"type": "PcmReadNoise"}}
    old["drift"] = {"type": "Drift", "time": 86_400.0, "nu": None, "nu_sigma": 0.0, "t0": 20.0}
    assert from_data(old) == HERMES
    assert [to_data(HERMES)[name]["fit"] for name in AGED] == ["pcm-hermes"] * 2


@pytest.mark.parametrize("effect", AGED)
def test_a_borrowed_fit_is_named(effect):
    def note(law):
        return borrowed_fit_note(Hardware(g_max=1e-5, noise=law, **{effect: AGED[effect]}))

    for law in ("sonos-agrawal", "pcm-joshi", noise.Gaussian(1e-7)):
        assert f"the {effect.replace('_', ' ')} follows the law of pcm-nandakumar" in note(law)
    assert note("pcm-hermes") is note("pcm-nandakumar") is borrowed_fit_note(FULL) is None
