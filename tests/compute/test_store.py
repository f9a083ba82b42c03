"""Machine code on disk: it is reused, never stale, and no fault in it costs more than a compile."""

import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import maxjax as mj
from maxjax.compute import keys, notices, store

MODEL, SITES, Z = mj.Logistic(0.5), [0.0, 1.0], [1.0, 2.0]
EXPONENT = (1 + 2.0**-2) ** 0.5

FIT = """
import sys, jax, numpy as np, maxjax as mj
jax.config.update("jax_enable_x64", True)
compiles = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiles.append("backend_compile" in event)
)
count, years = map(int, sys.argv[1:])
random = np.random.default_rng(0)
z = np.maximum(*(0.5 / random.exponential(size=(years, width)) for width in (1, count)))
design = mj.pairwise(random.uniform(size=(count, 2)))
fit = mj.fit(mj.ExtremalT(mj.Exponential(1.0), 2.0), z + random.uniform(size=z.shape), design)
print(sum(compiles), fit.log_likelihood)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MAXJAX_CACHE", str(tmp_path / "store"))
    return tmp_path / "store"


@pytest.fixture
def afresh(compiles, monkeypatch):
    """How many compiles a right exponent takes, with no code in memory."""

    def afresh():
        monkeypatch.setattr("maxjax.compute.compilation._loaded", {})
        mj.compiler_options()
        compiles.clear()
        assert MODEL.exponent(Z, SITES) == pytest.approx(EXPONENT, rel=1e-13)
        return len(compiles)

    return afresh


def test_code_is_kept_in_a_private_folder_and_reused(folder, afresh):
    assert [afresh(), afresh()] == [1, 0]
    assert folder.stat().st_mode & 0o777 == 0o700
    assert [file.suffix for file in folder.iterdir()] == [".xla"]


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"x" + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, afresh, damage):
    afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [afresh(), afresh()] == [1, 0]


def test_an_entry_under_another_name_is_not_served(folder):
    store.write("a", b"code")
    (folder / "b.xla").write_bytes((folder / "a.xla").read_bytes())
    assert (store.read("a"), store.read("b")) == (b"code", None)


def test_what_others_could_have_written_is_not_loaded(folder, monkeypatch):
    store.write("a", b"code")
    for path, mode in [(folder, 0o770), (folder, 0o707), (folder / "a.xla", 0o666)]:
        before = path.stat().st_mode
        path.chmod(mode)
        assert store.read("a") is None
        path.chmod(before)
    assert store.read("a") == b"code"
    if os.geteuid() == 0:
        os.chown(folder, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    assert store.read("a") is None


def test_a_full_disk_or_an_unusable_place_costs_only_a_compile(folder, afresh, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert afresh() == 1 and not list(folder.iterdir())
    (folder / "file").touch()
    monkeypatch.setenv("MAXJAX_CACHE", str(folder / "file" / "store"))
    assert [afresh(), afresh()] == [1, 1]


def test_an_empty_value_turns_it_off(tmp_path, afresh, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"MAXJAX_CACHE": "", "HOME": tmp_path, "XDG_CACHE_HOME": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    assert [afresh(), afresh()] == [1, 1] and not list(tmp_path.iterdir())


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 3 * 1032)
    for age, key in zip([300, 200, 100], "abc", strict=True):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.xla", (time.time() - age,) * 2)
    (folder / "notes.txt").write_bytes(bytes(9000))
    store.read("a")
    store.write("d", bytes(1000))
    assert sorted(file.stem for file in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_the_key_follows_all_that_the_code_depends_on(monkeypatch):
    call = (mj.simulate, MODEL, np.zeros(3), 2)
    found = [keys.key_of(call)]
    assert keys.key_of((mj.simulate, mj.Logistic(0.7), np.ones(3), 2)) == found[0]
    for i, other in enumerate([mj.fit, mj.Schlather(mj.Exponential(1.0)), np.zeros(4), 2.0]):
        found.append(keys.key_of((*call[:i], other, *call[i + 1 :])))
    with jax.enable_x64(False):
        found.append(keys.key_of(call))
    for name, value in {"_SOURCE": "edited", "_machine": lambda: ("another",)}.items():
        monkeypatch.setattr(keys, name, value)
        found.append(keys.key_of(call))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    found.append(keys.key_of(call))
    assert None not in found and len(set(found)) == len(found)


def test_a_users_kernel_or_family_is_never_stale(folder, corner):
    z, sites, design = corner
    for factor in (1.0, 2.0):

        class Linear(mj.IsotropicVariogram):
            __module__, __qualname__ = mj.PowerVariogram.__module__, "PowerVariogram"
            range: float = mj.positive(distance=1)

            def at_distance(self, h, factor=factor):
                return factor * h / self.range

        class Scaled(mj.BrownResnick):
            def semivariance(self, a, b, factor=factor):
                return factor * self.variogram.between(a, b)

        expected = mj.log_likelihood(mj.BrownResnick(mj.PowerVariogram(3 / factor, 1)), z, design)
        before = set(folder.glob("*"))
        for model in mj.BrownResnick(Linear(3.0)), Scaled(mj.PowerVariogram(3.0, 1.0)):
            assert mj.log_likelihood(model, z, design) == pytest.approx(float(expected), rel=1e-12)
        assert set(folder.glob("*")) == before


def test_a_long_compile_says_so_unless_progress_is_off(capsys, monkeypatch):
    notices_module = sys.modules["maxjax.compute.notices"]
    monkeypatch.setattr(notices_module, "_PATIENCE", 0.0)
    monkeypatch.setattr(notices_module, "_last", -np.inf)
    for enabled, said in [(False, ""), (True, "maxjax: compiling, once for this process.\n")]:
        with notices(enabled), notices_module.announced(kept=False):
            time.sleep(0.3)
        assert capsys.readouterr().err == said


@pytest.mark.slow
def test_two_processes_fill_it_and_a_third_compiles_nothing(folder, tmp_path):
    """JAX's own cache is full, and code that comes from there could not be stored again."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run(*shapes, **more):
        commands = ([sys.executable, "-W", "ignore", "-c", FIT, *shape.split()] for shape in shapes)
        runs = [subprocess.Popen(c, env=env | more, stdout=subprocess.PIPE) for c in commands]
        return [[*map(float, one.communicate()[0].split())] for one in runs]

    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "jax")
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    run("6 30", MAXJAX_CACHE="")
    first, second = run("6 30", "6 30")
    same, other = run("6 30", "9 45")
    assert first[0] > 0 and first[1] == second[1]
    assert same == [0, first[1]] and other[0] == 0 and np.isfinite(other[1])
