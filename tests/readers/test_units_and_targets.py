"""Units that are only spelt differently, and a target whose dimensions are named otherwise."""

import numpy as np
import pytest
import xarray as xr

import blockcur_dask as bc
from blockcur_dask.errors import InputError
from blockcur_dask.execution.weights import refuse_mixed_units
from blockcur_dask.learning.requests import checked_target
from blockcur_dask.readers.blocking import open_matrix

VALUES = np.random.default_rng(0).normal(size=(4, 5, 12))


def labels_in(*units):
    variables = {f"v{i}": (("t", "x"), VALUES[i], {"units": each}) for i, each in enumerate(units)}
    return open_matrix(xr.Dataset(variables), variable=list(variables)).labels


@pytest.mark.parametrize("units", [("m/s", "m s-1", "m s**-1"), ("K", "kelvin"), ("odd", "odd")])
def test_spellings_of_one_unit_are_not_mixed_units(units):
    assert refuse_mixed_units(labels_in(*units)) is None


@pytest.mark.parametrize("units", [("m/s", "m s-1", "km/h"), ("K", "degC"), ("m", "odd")])
def test_other_units_are_refused(units):
    with pytest.raises(InputError, match="different units"):
        refuse_mixed_units(labels_in(*units))


def test_a_misnamed_row_dimension_does_not_become_several_targets():
    field = xr.DataArray(VALUES, dims=("member", "time", "x"))
    matrix = open_matrix(field, sample_dims=["member", "time"])
    target = field.isel(x=0).rename(time="date")
    with pytest.raises(bc.BlockCURError, match="'date' but lacks the rows' 'time'"):
        checked_target(target, matrix, None)
    assert len(checked_target(target.rename(date="time"), matrix, None).parts) == 1
    assert len(checked_target(target.to_dataset("date"), matrix, None).parts) == 5
    assert len(checked_target(field.isel(x=[0, 1]).rename(x="k"), matrix, None).parts) == 2
