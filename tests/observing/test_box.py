"""The box stays closed by every route, and only a finished run opens it, for its own span."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stand_in import StandIn, write_file

import gwpopcorn as gp
from gwpopcorn.cli import main
from gwpopcorn.report import page

pytestmark = pytest.mark.filterwarnings("ignore::gwpopcorn.PopcornWarning")

START, LENGTH, RATE = 1_400_000_000 // 4096 * 4096, 128, 256
LATER = START + 8192
OFFSETS = np.array([30.3, 62.3, 98.3, 158.3, 190.3, 226.3])
OPTIONS = {"resolved": [], "resolved_snr": 100, "population": gp.Cosmological(), "f_high": 68}
OPTIONS |= {"slides": 1, "injections": False}
FORMATS = Path(__file__).parents[1] / "formats"
FEW = {"nlive": 20, "dlogz": 1, "sample": "unif"}
LOUD = 12.5  # ln B, which the mergers of any one file pass and no slide does


def write_strain(folder, start, count):
    """Write files that hold three loud mergers each."""
    folder.mkdir()
    noise, _ = gp.simulate_strain(
        "bbh", count * LENGTH // 4, 0, seed=count, gps_start=start, sample_rate=RATE, f_high=100
    )
    times = start + OFFSETS[: 3 * count]
    table = {"gps_time": times, "mass_1": 70, "mass_2": 60, "distance": 2500, "dec": 0.8}
    for name, series in gp.inject(noise, table, f_high=68)[0].items():
        for index, values in enumerate(series.value.reshape(count, -1)):
            write_file(folder, name, start + LENGTH * index, values, RATE, [(0, 2e9)])
    return folder


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two files' strain; their blind run, "a"; and "b", the blind run of a later file."""
    home = tmp_path_factory.mktemp("box")
    for name, start, count in ("a", START, 2), ("b", LATER, 1):
        files = write_strain(home / f"strain-{name}", start, count)
        gp.run("O9", home / name, files=files, blind=True, **OPTIONS)
    return home


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    """Works beside copies of the two runs, and returns the function that runs "a" again."""
    for name in "a", "b":
        shutil.copytree(made / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return lambda **options: gp.run("O9", "a", files=made / "strain-a", **OPTIONS | options)


def files(folder="a"):
    return sorted(map(str, Path(folder).glob("spectra/*.nc")))


def outcome(source):
    """Return "refused", "blind" or "open", for a search in Python."""
    try:
        result = gp.search(source, "dsi", population=gp.Cosmological())
    except gp.InputError as error:
        return "refused" if "blind" in str(error) else str(error)
    assert (result.ln_bayes_factor > LOUD) == ("blind" not in result.attrs)
    return "blind" if "blind" in result.attrs else "open"


def in_the_shell(capsys, *words):
    with pytest.raises(SystemExit) as stop:
        main(["search", *map(str, words), "--method", "dsi", "--json", "--workers", "1"])
    printed, message = capsys.readouterr()
    if stop.value.code:
        return "refused" if "blind" in message else message
    facts = json.loads(printed)
    assert (facts["ln_bayes_factor"] > LOUD) == ("blind" not in facts)
    return "blind" if "blind" in facts else "open"


def test_no_way_of_naming_a_blind_runs_data_opens_the_box(here, capsys):
    first, second = files()
    Path("link").symlink_to("a")
    Path("copies").mkdir()
    copies = [shutil.copy(file, "copies") for file in files()]
    gp.save(gp.load(first), "saved.nc")
    gp.save(gp.load(first, chunks=8), "streamed.nc")
    names = {
        "blind": [
            *(
                ["a"],
                ["a/"],
                ["link"],
                [Path("a").absolute()],
                ["a/spectra"],
                ["a/work/../spectra"],
            ),
            *(["a", "b"], ["[ab]"], ["a", "link"], ["a/spectra/*.nc"], [second, first]),
            *([*files(), *files("b")], ["a/evidence.nc"], ["a/evidence.nc", "b/evidence.nc"]),
        ],
        "refused": [[first], ["copies"], copies],
    }
    names["refused"] += [["saved.nc"], ["streamed.nc"], ["saved.nc", second]]
    for expected, each in names.items():
        for words in each:
            assert outcome(words[0] if len(words) == 1 else words) == expected, words
            assert in_the_shell(capsys, *words) == expected, words
    assert in_the_shell(capsys, "a", "--veto", f"{START}/{START + 8}", "--slides", 1) == "blind"
    assert in_the_shell(capsys, first, "--f-low", 24) == "refused"

    spectra = gp.load(first)
    unmarked = gp.load(second).drop_vars("closed")
    gp.save(unmarked, "unmarked.nc")
    with xr.open_dataset(first, auto_complex=True) as plain:
        datasets = [
            *(spectra, plain.load(), gp.load(files()), gp.load(first, chunks=8)),
            *(spectra.isel(segment=slice(4, None)), spectra[list(spectra.data_vars)]),
            gp.select_spectra(spectra, veto=[(START, START + 8)]),
            xr.concat([gp.load(second), spectra], "segment", data_vars="minimal"),
            gp.load(["unmarked.nc", first]),
        ]
    for dataset in datasets:
        assert outcome(dataset) == "refused"
    for use in (
        *(gp.SSCLikelihood, gp.SSILikelihood, gp.DSILikelihood, gp.plot_spectra, gp.plot_growth),
        lambda spectra: gp.plot_segment(spectra, START + 30),
        lambda spectra: gp.search(spectra, "ssc"),
        gp.search,
    ):
        with pytest.raises(gp.InputError, match="blind"):
            use(spectra)
    assert "blind" in gp.search(["a", "b"], "ssc", sampler="dynesty", sampler_options=FEW).attrs


def test_what_cannot_say_that_it_is_blind_warns(here):
    evidence, ssc = gp.load("a/evidence.nc"), gp.load("a/ssc.nc")
    for use in (
        lambda: gp.DSILikelihood(evidence),
        lambda: gp.to_bilby(ssc, 10),
        lambda: gp.sample_posterior(ssc, 10),
        lambda: gp.write_cross_correlation(ssc, "spectrum.txt"),
    ):
        with pytest.warns(gp.PopcornWarning, match="is blind"):
            use()


@pytest.mark.parametrize("stop", [KeyboardInterrupt, MemoryError])
def test_a_run_that_does_not_finish_opens_nothing(here, monkeypatch, stop):
    def fail(*_):
        raise stop

    before = {path: path.read_bytes() for path in Path("a").glob("*.nc")}
    with monkeypatch.context() as patch:
        patch.setattr(page, "write_report", fail)  # the last thing that a run writes
        with pytest.raises(stop):
            here()
    assert {path: path.read_bytes() for path in Path("a").rglob("*.nc") if path in before} == before
    assert not list(Path("a").glob(".*"))
    readable = 0
    for epoch in Path("a").glob("work/epochs/dsi-*.nc"):
        try:
            assert gp.load(epoch).blind
            readable += 1
        except gp.InputError:
            with xr.open_dataset(epoch) as plain, pytest.raises(gp.InputError, match="blind"):
                gp.combine([plain])
    assert (readable, len(list(Path("a").glob("work/epochs/dsi-*.nc")))) == (1, 2)
    assert (outcome("a"), outcome(files()[0])) == ("blind", "refused")


def test_the_results_that_a_killed_run_leaves_cannot_be_read(here, monkeypatch):
    def kill(results, path):
        shutil.copytree(path.parent, f"{path.parent}-left")  # as no clean-up follows SIGKILL
        raise KeyboardInterrupt

    monkeypatch.setattr(page, "write_report", kill)
    with pytest.raises(KeyboardInterrupt):
        here()
    left = list(Path("a").glob(".*-left/*.nc"))
    assert len(left) == 4
    for file in left:
        for use in gp.load, gp.search, lambda path: gp.combine([path]):
            with pytest.raises(gp.InputError, match="did not finish"):
                use(file)


def test_a_run_opens_its_own_span_and_a_blind_one_closes_it_again(here, capsys):
    first, second = files()
    here(dry_run=True)
    assert outcome("a") == "blind"
    assert here(end=START + 192)["dsi"].ln_bayes_factor > LOUD
    assert [outcome(x) for x in ("a", first, second)] == ["blind", "open", "refused"]
    assert outcome(gp.load(second).isel(segment=slice(16))) != "refused"
    assert in_the_shell(capsys, "a", "--keep", f"{START}/{START + 192}") == "open"

    here()
    copy = shutil.copy(second, "copy.nc")
    assert [outcome(x) for x in ("a", copy, ["a", "b"])] == ["open", "open", "blind"]
    here(blind=True, start=START + LENGTH)
    assert [outcome(x) for x in ("a", first, second)] == ["blind", "open", "refused"]


def test_time_that_a_veto_leaves_out_stays_closed(made, tmp_path):
    times = dict.fromkeys(["H1", "L1"], ((START, START + LENGTH),))
    listed = [(name, START, LENGTH) for name in times]
    with StandIn("O9", times, listed, made / "strain-a") as archive:
        gp.run("O9", tmp_path, host=archive.url, blind=True, **OPTIONS)
        gp.run("O9", tmp_path, host=archive.url, veto=[(START + 20, START + 110)], **OPTIONS)
    assert "blind" not in gp.search(tmp_path, "ssc").attrs
    assert outcome(gp.load(files(tmp_path))) == "refused"


def test_time_that_keep_leaves_out_stays_closed(here):
    here(keep=[(START, START + LENGTH)])
    assert [outcome(file) for file in files()] == ["open", "refused"]


@pytest.mark.parametrize("lost", ["searches.json", "searches.json *.nc *.csv"])
def test_a_lost_record_opens_nothing(here, lost):
    for pattern in lost.split():
        for path in Path("a").glob(pattern):
            path.unlink()
    assert (outcome("a"), outcome(files()[0])) == ("blind", "refused")
    here(end=START + LENGTH)
    assert [outcome(file) for file in files()] == ["open", "refused"]
    whole = gp.search("a", "ssc")
    assert "blind" in whole.attrs or "left out" in whole.warnings


def test_the_slide_of_the_injections_is_not_the_data(made, tmp_path):
    options = OPTIONS | {"injections": True, "end": START + LENGTH}
    gp.run("O9", tmp_path, files=made / "strain-a", blind=True, **options)
    [injected] = map(gp.load, tmp_path.glob("injections/*.nc"))
    [true] = map(gp.load, tmp_path.glob("spectra/*.nc"))
    times = START + OFFSETS[:3] // 4 * 4

    def at_the_mergers(spectra, name):
        snr = spectra[name].isel(segment=np.isin(spectra.gps_start, times))
        return snr.max([dim for dim in snr.dims if dim != "segment"]).values

    # A merger is then in one detector alone, so it loses a good part of its SNR.
    ratio = at_the_mergers(injected, "slide_bank_snr") / at_the_mergers(true, "bank_snr")
    assert np.median(ratio) < 0.9


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize(
    ("changes", "results_are_blind", "is_closed"),
    [
        ({"blind": False}, False, False),
        ({"blind": True}, False, True),
        ({"blind": False}, True, True),  # the run that would have opened it failed
        (None, True, True),
    ],
)
def test_a_folder_of_format_2_is_closed_unless_a_run_opened_it(
    tmp_path, changes, results_are_blind, is_closed, is_linked
):
    folder = shutil.copytree(FORMATS / "run-2", tmp_path / "run")
    if is_linked:
        (folder / "spectra").symlink_to((folder / "spectra").rename(tmp_path / "scratch"))
    if changes:
        record = json.loads((FORMATS / "searches-2.json").read_text())
        (folder / "searches.json").write_text(json.dumps(record | changes))
    for path in folder.glob("*.nc") if results_are_blind else ():
        gp.save(gp.load(path).assign_attrs(blind=1), path)
    assert ("blind" in gp.search(folder, "ssc").attrs) == is_closed
    assert ("closed" in gp.load(files(folder)[0]).coords) == is_closed
    if is_closed:
        for source in folder / "spectra", files(folder), folder / "spectra/*.nc":
            assert outcome(source) in ("blind", "refused")
