"""Saving over what is at a path, and loading what is damaged."""

import copy
import json
import os
import stat
from pathlib import Path

import pytest

import maxjax as mj

MARGINS = mj.Margins([30.0, 22.0], 8.0, 0.1)
FORMATS = Path(__file__).parents[1] / "formats"
posix = pytest.mark.skipif(os.name != "posix", reason="needs pipes and modes")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_its_links(tmp_path, mode):
    (file := tmp_path / "margins.json").touch()
    file.chmod(mode)
    (link := tmp_path / "link").symlink_to(file)
    MARGINS.save(link)
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == mode
    assert mj.load(file).loc.tolist() == [30, 22]


@posix
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        MARGINS.save(pipe)
        assert pipe.is_fifo() and json.load(reader)["format"] == "maxjax.margins"


@posix
def test_a_device_is_written_to():
    reader, terminal = os.openpty()
    MARGINS.save(os.ttyname(terminal))
    assert os.read(reader, 27) == b'{"format": "maxjax.margins"'
    os.close(terminal), os.close(reader)


def test_a_file_cut_short_is_called_damaged(tmp_path):
    (tmp_path / "fit.json").write_bytes((FORMATS / "fit_3.json").read_bytes()[:900])
    with pytest.raises(ValueError, match="is damaged, perhaps cut short"):
        mj.load(tmp_path / "fit.json")


def parts(value, path=()):
    for key, part in value.items() if isinstance(value, dict) else ():
        yield (*path, key)
        yield from parts(part, (*path, key))


def damaged(document):
    """Each with one part gone, of another kind, or short of its last entry."""
    for *path, key in parts(document):
        for change in ("gone", "null", "short"):
            holder = whole = copy.deepcopy(document)
            for step in path:
                holder = holder[step]
            old = holder.pop(key)
            if change == "null":
                holder[key] = None
            elif change == "short":
                holder[key] = old[:-1] if isinstance(old, list) else [old]
            yield (*path, key, change), whole


@pytest.mark.parametrize(
    "name", ["margins_1", "posterior_1", pytest.param("fit_3", marks=pytest.mark.slow)]
)
def test_a_damaged_file_fails_as_it_loads_or_gives_the_same_figures(name, tmp_path):
    def figures(result):
        if isinstance(result, mj.Margins):
            return result.return_level_interval(50).to_numpy().tolist()
        return list(result.conf_int().values()), len(result.sites), result.converged

    expected, faults = figures(mj.load(FORMATS / f"{name}.json")), []
    for change, document in damaged(json.loads((FORMATS / f"{name}.json").read_text())):
        (tmp_path / "file").write_text(json.dumps(document))
        try:
            result = mj.load(tmp_path / "file")
        except ValueError as error:
            assert "is damaged" in str(error) or change[0] == "format"
        else:
            faults += [change] * (figures(result) != expected)
    assert faults == []
