"""What the tests take from optional packages. Each of these skips a test if its own is missing."""

import pytest


def polars():
    return pytest.importorskip("polars")


def as_polars(values):
    return polars().from_pandas(values)


def pyplot():
    return pytest.importorskip("matplotlib.pyplot")


def regressor(**options):
    pytest.importorskip("sklearn")
    from jaxtrans.sklearn import TransformationRegressor

    return TransformationRegressor(**options)
