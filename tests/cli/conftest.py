import pytest

from gwpopcorn.cli import main


@pytest.fixture
def run(capfd):
    """Runs a command, and returns its exit status, standard output and standard error."""

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capfd.readouterr()

    return call
