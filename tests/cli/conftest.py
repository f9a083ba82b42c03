import pytest

from maxjax import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command, in an empty folder. It gives the exit status, the output and the errors."""
    monkeypatch.chdir(tmp_path)

    def run(command, *words):
        try:
            code = cli.main([*command.split(), *words])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
