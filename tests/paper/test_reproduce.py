import shutil

import pytest
import xarray as xr
from matplotlib.image import imread

from gwpopcorn import InputError, paper
from gwpopcorn.cli import main
from gwpopcorn.paper import Size, reproduce, studies

TINY = Size("tiny", 1000, 2)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.npz")}


def test_every_figure_is_drawn_with_its_numbers(tmp_path):
    paths = reproduce(tmp_path, size=TINY, workers=1)
    names = [f"figure-{n}.{suffix}" for n in range(1, 9) for suffix in ("png", "nc")]
    assert [path.name for path in paths] == ["table.csv", *names]
    for picture, numbers in zip(paths[1::2], paths[2::2], strict=True):
        assert imread(picture).std() > 0.05
        assert xr.load_dataset(numbers).attrs["n_realisations"] == 2


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    size, simulate, done = Size("tiny", 1000, 3), studies.simulate, []

    def interrupted(scenario, n_segments, *arguments, **options):
        done.append(n_segments)
        if len(done) == 2:
            raise KeyboardInterrupt
        return simulate(scenario, n_segments, *arguments, **options)

    monkeypatch.setattr(studies, "simulate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        reproduce(tmp_path / "a", [7], size, workers=1)
    before = stamps(tmp_path / "a")
    assert len(before) == 1
    # The workers are new processes, so this also shows that their number does not matter.
    resumed = reproduce(tmp_path / "a", [7], size, workers=2)
    assert before.items() < stamps(tmp_path / "a").items()
    whole = reproduce(tmp_path / "b", [7], size, workers=1)
    xr.testing.assert_allclose(xr.load_dataset(resumed[1]), xr.load_dataset(whole[1]))


def test_files_of_another_size_or_seed_and_damaged_ones_are_not_used(tmp_path):
    def to_run(size, seed):
        notes = []
        reproduce(tmp_path, [4], size, seed=seed, workers=1, note=notes.append)
        return int(notes[0].split()[-3])

    assert to_run(TINY, 1) == 2
    assert to_run(TINY, 1) == 0
    path = next(tmp_path.rglob("*.npz"))
    path.write_bytes(path.read_bytes()[:500])
    assert to_run(TINY, 1) == 1
    shutil.copytree(tmp_path / "tiny-seed-1", tmp_path / "tiny-seed-2")
    assert to_run(TINY, 2) == 2
    assert to_run(Size("tiny", 2000, 2), 1) == 2


def test_the_command_makes_one_figure_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(paper, "QUICK", TINY)
    options = ["--quick", "--figure", "4", "--figure", "table", "--workers", "1", "--seed", "3"]
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", "-o", str(tmp_path), *options])
    assert stop.value.code == 0
    written = {path.name for path in (tmp_path / "tiny-seed-3").iterdir()}
    assert written == {"figure-4.png", "figure-4.nc", "table.csv", "tasks"}
    assert len(stamps(tmp_path)) == 2  # the realisations of Figure 4, and no others
    assert "figure-4.png" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [({"items": [9]}, "unknown figure"), ({"workers": 0}, "workers"), ({"seed": -1}, "seed")],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path, **options)
    assert not list(tmp_path.iterdir())
