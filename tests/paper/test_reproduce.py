import pytest
import xarray as xr
from matplotlib.image import imread

from gwpopcorn import InputError, paper
from gwpopcorn.cli import main
from gwpopcorn.paper import Size, reproduce, store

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


def test_a_stopped_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    size, measure, done = Size("tiny", 1000, 3), store.measure, []

    def interrupted(task):
        done.append(task)
        if len(done) == 2:
            raise KeyboardInterrupt
        return measure(task)

    monkeypatch.setattr(store, "measure", interrupted)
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
    studies, own = ["white-bursts"], store.Store(tmp_path, TINY, 1)
    own.fill(own.missing(studies), 1, False)
    assert not own.missing(studies)
    assert len(store.Store(tmp_path, TINY, 2).missing(studies)) == 2
    assert len(store.Store(tmp_path, Size("tiny", 2000, 2), 1).missing(studies)) == 2
    path = next(tmp_path.glob("*.npz"))
    path.write_bytes(path.read_bytes()[:500])
    assert len(own.missing(studies)) == 1


def test_the_command_makes_one_figure_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(paper, "QUICK", TINY)
    options = ["--quick", "--figure", "4", "--figure", "table", "--workers", "1", "--seed", "3"]
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", "-o", str(tmp_path), *options])
    assert stop.value.code == 0
    written = {path.name for path in (tmp_path / "tiny-seed-3").iterdir()}
    assert written == {"figure-4.png", "figure-4.nc", "table.csv", "tasks"}
    assert all(name.startswith("stochastic-bursts") for name in stamps(tmp_path))
    assert "figure-4.png" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [({"items": [9]}, "unknown figure"), ({"workers": 0}, "workers"), ({"seed": -1}, "seed")],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path, **options)
    assert not list(tmp_path.iterdir())
