import itertools

import jax
import numpy as np
import pytest

from maxjax.compute import running
from maxjax.compute.running import Draws, as_key, default_size, gather, stream

KEY = jax.random.key(3)


def draw(scale, key):
    return {"x": scale * jax.random.normal(key, (2,))}


@pytest.mark.parametrize(("size", "backend"), [(1, "cpu"), (4, "cpu"), (20, "cpu"), (6, "gpu")])
def test_a_draw_depends_only_on_its_number(size, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    job = Draws(draw, np.float64(1 / 3), KEY, size)
    expected = [draw(1 / 3, jax.random.fold_in(KEY, number))["x"] for number in range(11)]
    np.testing.assert_allclose(gather(stream(job, range(11), size=size))["x"], expected, rtol=1e-14)


def test_short_batches_and_new_values_compile_nothing():
    traces = []

    def counted(scale, key):
        traces.append(scale)
        return draw(scale, key)

    for scale in np.array([1.0, 2.0]):
        batches = list(stream(Draws(counted, scale, KEY, 4), range(9), size=4))
    assert [len(batch.values["x"]) for batch in batches] == [4, 4, 1]
    assert len(traces) == 1


def test_a_stream_holds_one_batch_at_a_time():
    first = itertools.islice(stream(np.square, range(10**15), size=3), 2)
    assert [batch.values.tolist() for batch in first] == [[0, 1, 4], [9, 16, 25]]


def test_progress_shows_the_time_remaining(monkeypatch, capsys):
    monkeypatch.setattr(running, "_PATIENCE", 0)
    list(stream(np.square, range(6), size=2))
    assert capsys.readouterr().err == ""
    list(stream(np.square, range(6), size=2, progress="Squares", done=4))
    shown = capsys.readouterr().err
    assert "Squares" in shown and "10/10" in shown and "00:00 left" in shown


def test_batches_are_sized_to_the_memory(monkeypatch):
    assert [default_size(1e6, memory, 1, 8) for memory in (1, 3.5e6, 1e9)] == [1, 3, 8]
    assert default_size(1e6, 3.5e6, 4, 8) == 12
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert default_size(1e6, 1e8, 1, 8) == 100
    with pytest.raises(ValueError, match="memory must be a number of bytes"):
        default_size(1e6, "2GB", 1, 8)


def test_wrong_input_is_refused():
    assert as_key(jax.random.PRNGKey(3)) == KEY
    with pytest.raises(ValueError, match="key comes first"):
        as_key(3)
    with pytest.raises(ValueError, match="one random key"):
        as_key(jax.random.split(KEY))
    with pytest.raises(ValueError, match="client must be a Dask client"):
        next(stream(np.square, range(3), size=1, client="cluster"))
    with pytest.raises(ValueError, match="jax_num_cpu_devices"):
        Draws(draw, 1.0, KEY, 4, devices=1000)(np.arange(2))
