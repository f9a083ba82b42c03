"""The benchmarks of the papers' tables: their own simulator, and that their flags run."""

import jax
import numpy as np
import pytest

import maxjax as mj
from benchmarks import huser_table3


def test_factor_copula_maxima_approach_the_geometric_gaussian_process():
    truth, sites = mj.GeometricGaussian(mj.Exponential(5.0), 1.0), mj.Sites([0.0, 4.0])
    simulator = huser_table3.factor_copula(truth.correlation, 1.0, block=500)
    z = np.asarray(simulator(jax.random.key(0), sites, 4000))
    np.testing.assert_allclose((1 / z).mean(axis=0), 1, atol=0.05)
    theta = (1 / z).mean() / (1 / z.max(axis=1)).mean()
    assert theta == pytest.approx(float(truth.extremal_coefficient(sites)), abs=0.03)


def test_the_whole_table_has_the_papers_designs():
    terms = {
        column: [huser_table3.design(column, order).n_terms for order in orders]
        for column, orders in huser_table3.PAPER.items()
    }
    assert [terms.pop(name) for name in huser_table3.CUTOFFS] == [
        [180],
        [342, 324, 81],
        [502, 772, 433, 64],
    ]
    assert list(terms.values()) == [[199] * 4] * 4


@pytest.mark.slow
def test_the_sweep_of_the_logistic_model(tmp_path, capsys):
    flags = "--data logistic --sweep --orders 2 --repeats 4 --no-times --out"
    huser_table3.main([*flags.split(), str(tmp_path)])
    assert capsys.readouterr().out.count("| 2 | coordinate | 4 | 0 |") == 9
    assert (tmp_path / "huser" / "logistic-sweep.png").exists()
