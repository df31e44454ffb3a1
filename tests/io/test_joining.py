"""One rule for joining: files, xr.concat and combine."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gwpopcorn as gp
from gwpopcorn.core import attributes
from gwpopcorn.io.netcdf import load_spectra
from gwpopcorn.strain.gwf import write_frames

START = 1_400_000_000
LABELS = ["part_id", "settings_id"]


def part(index, **options):
    strain, _ = gp.simulate_strain("chirps", 16, 0, seed=index, gps_start=START + 400 * index)
    return gp.compute_spectra(strain, **options)


def as_files(parts, folder):
    paths = [folder / f"{index}.nc" for index in range(len(parts))]
    for each, path in zip(parts, paths, strict=True):
        gp.save(each, path)
    return gp.search(load_spectra(paths), "ssc")


def concatenated(parts, folder=None, **options):
    return gp.search(xr.concat(parts, "segment", data_vars="all", join="outer", **options), "ssc")


def combined(parts, folder):
    return gp.combine([gp.search(each, "ssc") for each in parts])


WAYS = [as_files, concatenated, combined]


@pytest.mark.parametrize("join", WAYS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "stationary"}, "noise_estimate: local against stationary"),
        ({"colocated": True}, "colocated: 0 against 1"),
        ({"segment_duration": 2, "coarse_grain": 8}, "segment_duration: 4.0 against 2.0"),
        ({"templates": gp.AnalyticChirp()}, "template: none against"),
        ({"f_high": 200}, "f_high"),
    ],
)
def test_a_setting_that_differs_is_named(join, options, message, tmp_path):
    if join is concatenated:  # which has lost the second value
        message = message.partition(":")[0]
    with pytest.raises(gp.InputError, match=message):
        join([part(0), part(1, **options)], tmp_path)


def test_a_difference_is_seen_whatever_concat_does_with_attributes():
    parts = [part(0), part(1, noise="stationary")]
    with pytest.raises(gp.InputError, match="noise_estimate"):
        concatenated(parts, combine_attrs="drop_conflicts")
    second_alone = xr.concat(parts, "segment", data_vars="all").isel(segment=slice(16, None))
    with pytest.raises(gp.InputError, match="noise_estimate"):
        gp.search(second_alone, "ssc")


@pytest.mark.parametrize("join", [as_files, concatenated])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")
def test_the_spectra_of_a_release_join_new_ones_of_equal_settings(version, join, tmp_path):
    old = gp.load(Path(__file__).parents[1] / f"formats/spectra-{version}.nc")

    def new(colocated):
        if version == 1:
            changed = {"gps_start": START + 400, "colocated": colocated}
            return gp.simulate(**json.loads(old.simulation) | changed)
        return part(1, f_high=60, noise="white", colocated=colocated).assign_attrs(omega_max=2.56)

    same = new(True)
    assert join([old, same], tmp_path).n_segments == len(old.segment) + len(same.segment)
    with pytest.raises(gp.InputError, match="colocated"):
        join([old, new(False)], tmp_path)


@pytest.mark.parametrize("join", WAYS)
def test_banks_must_match(join, tmp_path):
    banks = [[gp.PyCBCWaveform(30, 30), gp.PyCBCWaveform(mass, 20)] for mass in (20, 25)]
    with pytest.raises(gp.InputError, match=r"differ in .*template"):
        join([part(index, templates=bank) for index, bank in enumerate(banks)], tmp_path)


@pytest.fixture(scope="module")
def vetoed():
    return [part(0, veto=[(START + 8, START + 12)]), part(1, veto=[(START + 408, START + 424)])]


@pytest.mark.parametrize("join", [as_files, combined])
def test_accounts_add_up_and_count_once(join, vetoed, tmp_path):
    halves = [vetoed[0].isel(segment=rows) for rows in (slice(7), slice(7, None))]
    result = join([*halves, vetoed[1]], tmp_path)
    assert json.loads(result.seconds_dropped) == {"vetoed": 20}
    assert json.loads(result.veto)["L1"] == [[START + 8, START + 12], [START + 408, START + 424]]
    assert result.seconds_used == 128 - 20


@pytest.mark.filterwarnings("ignore:result 1. the Dataset was joined from several parts")
def test_concat_withholds_the_first_parts_accounts(vetoed):
    with pytest.warns(gp.PopcornWarning, match="seconds_dropped, veto"):
        result = concatenated(vetoed)
    assert result.seconds_used == 128 - 20
    for each in (result, gp.combine([result, gp.search(part(2, veto=[(0, 1)]), "ssc")])):
        assert not {"seconds_dropped", "veto", "auto_gates", "inputs"} & each.attrs.keys()


@pytest.mark.filterwarnings("ignore:the Dataset was joined from several parts")
def test_slices_own_attributes_and_unlabelled_spectra_still_join(vetoed):
    own = vetoed[0].assign_attrs(colocated=1)
    result = concatenated([own.isel(segment=slice(7, None)), own.isel(segment=slice(7))])
    assert (result.colocated, json.loads(result.seconds_dropped)) == (1, {"vetoed": 4})
    unlabelled = [each.drop_vars(LABELS) for each in vetoed]
    for parts in ([vetoed[0], unlabelled[1]], unlabelled):
        assert "seconds_dropped" in json.loads(concatenated(parts).withheld)


@pytest.mark.filterwarnings(
    "ignore:the Dataset was joined from several parts", "ignore:the segments' estimates scatter"
)
def test_the_truth_of_joined_simulations_is_their_mean(tmp_path):
    parts = [
        gp.simulate("chirps", 30, 0.1, seed=1),
        gp.simulate("chirps", 10, 0.5, seed=2, gps_start=START + 400),
    ]
    assert as_files(parts, tmp_path).injected_duty_cycle == pytest.approx(0.2)
    assert "injected_duty_cycle" not in concatenated(parts).attrs
    moved = gp.simulate("chirps", 10, 0.5, seed=2).assign_coords(gps_start=parts[1].gps_start)
    assert "injected_duty_cycle" not in concatenated([parts[0], moved]).attrs
    assert as_files([parts[0], moved], tmp_path).injected_duty_cycle == pytest.approx(0.2)


class Sloped:
    omega_max = 2.0

    def __init__(self, slope):
        self.slope = slope

    def support(self, omega_burst):
        return omega_burst / 2, omega_burst * 2

    def density(self, omega, omega_burst):
        return (omega / omega_burst) ** self.slope


def test_a_users_population_is_known_by_what_it_does():
    spectra = gp.simulate("chirps", 20, 0.1, seed=1)

    def jobs(*slopes):
        return [
            gp.search(spectra.isel(segment=rows), form="reduced", population=Sloped(slope))
            for rows, slope in zip((slice(10), slice(10, None)), slopes, strict=True)
        ]

    assert gp.combine(jobs(-0.5, -0.5)).n_segments == 20
    with pytest.raises(gp.InputError, match="differ in population"):
        gp.combine(jobs(-0.5, -0.4))


def test_a_users_waveform_is_known_by_what_it_does():
    @dataclass(repr=False)
    class Own:
        mass: float

        def frequency_domain(self, *args, **options):
            return gp.AnalyticChirp(self.mass, self.mass).frequency_domain(*args, **options)

    first, same, other = (part(0, templates=[Own(mass)]).template for mass in (30, 30, 31))
    assert first == same != other


@pytest.mark.filterwarnings(
    "ignore:.*outside the templates' chirp masses",
    "ignore:.*templates is not weighted by the population",
    "ignore:the posterior of duty_cycle leans on the lower edge",
)
def test_no_attribute_is_written_undeclared(tmp_path):
    interval = [(START + 8, START + 12)]
    strain, _ = gp.simulate_strain("bbh", 40, 0.1, seed=1)
    write_frames(strain, tmp_path)
    cuts = {"veto": interval, "gates": interval, "keep": [(0, 2e9)], "notches": [(59, 61)]}
    real = gp.compute_spectra(gp.read_strain(tmp_path), templates=[gp.AnalyticChirp()], **cuts)
    toys = [gp.simulate(name, 20, seed=1) for name in ("single-sample", "white-bursts", "chirps")]
    spectra = [real, gp.simulate("bbh", 5, seed=1, foreground=1e-9), *toys]
    for each in [*spectra, gp.inject(strain, seed=1)[1]]:
        assert each.attrs.keys() <= attributes.OF_SPECTRA.keys()
    results = [
        gp.search(real, "dsi", population=gp.Cosmological()),
        gp.search(toys[-1], "dsi"),
        gp.time_slides(strain, 1, method="ssc"),
    ]
    for each in [*results, gp.combine(results[:1])]:
        assert each.attrs.keys() <= attributes.OF_RESULTS.keys()


@pytest.fixture(scope="module")
def plain():
    return gp.simulate("chirps", 120, 0.05, seed=1)


@pytest.mark.parametrize("dim", ["segment", "frequency"])
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("how", ["mean", "sum"])
def test_coarsened_spectra_are_refused(plain, dim, size, how):
    averaged = getattr(plain.coarsen({dim: size}, boundary="trim"), how)()
    with pytest.raises(gp.InputError, match="coarsen"):
        gp.search(averaged, "ssc")


def test_other_averages_are_refused_and_selections_are_not(plain):
    for averaged in (
        plain.rolling(segment=2, min_periods=1).mean(),
        plain.rolling(frequency=3, min_periods=1).mean(),
        plain.interp(frequency=plain.frequency.values[:-1] + 1),
    ):
        with pytest.raises(gp.InputError, match="averaged"):
            gp.search(averaged, "ssc")
    with pytest.raises(gp.InputError, match=r"gps_start|averaged"):
        gp.search(plain.groupby(plain.gps_start // 8).mean(), "ssc")
    for valid in (
        plain.isel(segment=slice(1, None, 2), frequency=slice(1, None, 2)),
        plain.sortby(plain.auto_power.sum(["frequency", "detector"])),
        plain.where(plain.gps_start > START + 40, drop=True),
        plain.assign_coords(gps_start=plain.gps_start + 2),
        plain.chunk(segment=50),
    ):
        assert "averaged" not in gp.search(valid, "ssc").warnings


@pytest.mark.filterwarnings("ignore:.*seem to have been averaged")
def test_averaging_in_hand_built_spectra_fails_a_check(plain):
    own = plain.drop_vars(LABELS).coarsen(segment=2).mean()
    del own.attrs["parts"]
    assert "averaged" in gp.search(own, "ssc").failed_checks
    expected = own.assign(auto_power=own.noise_power * np.ones(1) + 0 * own.auto_power)
    assert "averaged" not in gp.search(expected, "ssc").warnings
