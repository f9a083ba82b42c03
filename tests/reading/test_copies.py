from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import maxjax as mj

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

INPUTS = Path(__file__).with_name("inputs")


def table(sites):
    values = np.random.default_rng(0).gumbel(30, 5, (30, sites)).round()
    return pd.DataFrame(values, pd.RangeIndex(1991, 2021, name="year")).add_prefix("s")


def test_a_copied_column_is_named_with_its_original():
    assert mj.read_maxima(INPUTS / "alpine.csv")[0].shape[1] == 8
    with pytest.warns(mj.ReadWarning, match="columns 'a' and 'b' hold the same values"):
        mj.read_maxima(INPUTS / "alpine_copied_column.csv")


@pytest.mark.parametrize(("sites", "start"), [(50, 12), (1200, 0)])
def test_a_copy_with_gaps_or_among_many_sites(sites, start):
    data = table(sites)
    with pytest.warns(mj.ReadWarning, match="columns 's3' and 's40' hold"):
        mj.read_maxima(data.assign(s40=data["s3"][start:]))


def test_dry_sites_and_short_overlaps_are_not_copies():
    data = table(4).assign(s0=0.0, s1=0.0)
    assert mj.read_maxima(data.assign(s3=data["s2"][:3]))[0].shape == (30, 4)
