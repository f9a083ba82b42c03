"""The families of docs/guides/own-family.md, which are written from public names alone."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import maxjax as mj

PAGE = Path(__file__).parents[2] / "docs" / "guides" / "own-family.md"
CODE = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S))


@pytest.fixture(scope="module")
def page():
    names = {"__name__": __name__}
    exec(CODE, names)
    return SimpleNamespace(**names)


def test_the_page_uses_only_public_names():
    assert re.findall(r".*maxjax.*", CODE) == ["import maxjax as mj"]
    assert set(re.findall(r"\bmj\.(\w+)", CODE)) <= set(mj.__all__)


def test_it_is_simulated_and_fitted(page):
    assert page.fit.converged
    assert abs(page.fit.params["theta"] - 1.5) < 3 * page.fit.stderr["theta"] < 0.15


def test_its_fit_is_saved_and_loaded(page, tmp_path):
    page.fit.save(tmp_path / "fit.json")
    assert mj.load(tmp_path / "fit.json", classes=[page.Galambos]).params == page.fit.params


def test_a_fit_stands_for_its_model(page):
    fit, key = page.fit, jax.random.key(0)
    np.testing.assert_array_equal(
        mj.simulate(key, fit, page.sites, 500), mj.simulate(key, fit.model, page.sites, 500)
    )
    assert mj.parameters(fit) == fit.params
    assert repr(mj.replace(fit, theta=2)) == "Galambos(theta=2)"


def test_the_kind_of_its_kernel_is_checked(page):
    with pytest.raises(ValueError, match="HuslerReiss needs a variogram"):
        page.HuslerReiss(mj.Exponential(1))


def test_the_imports_of_the_released_manual_still_work():
    from maxjax.models import MaxStable
    from maxjax.models.extremal_functions import ExtremalFunctions
    from maxjax.numerics import normal, variates

    assert (MaxStable, ExtremalFunctions) == (mj.MaxStable, mj.ExtremalFunctions)
    assert callable(normal.log_cdf) and callable(variates.log_gamma)
