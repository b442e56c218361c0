"""Every library's table gives the results that a plain DataFrame gives."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lossbayes as lb
from lossbayes.data._columns.cells import choose_cells
from lossbayes.data._margins.table import bin_table
from lossbayes.data._tables import as_frame

pytestmark = pytest.mark.filterwarnings("error::lossbayes.RiskWarning")

HULL = [0.44, 0.57, 0.51, 0.66, 0.48, 0.62, 0.59, 0.53]
CARGO = [0.91, 0.72, 0.85, 0.64, 0.99, 0.77, 0.81, 0.7]
WIDE = pd.DataFrame({"year": range(2011, 2019), "hull": HULL, "cargo": CARGO})
LONG = WIDE.melt("year", var_name="line", value_name="loss_ratio")
LOG = pd.DataFrame(
    {
        "date": pd.to_datetime(["2022-05-03", "2022-05-30", "2022-07-11"]),
        "cell": ["hull", "hull", "cargo"],
        "loss": [4.5, 2.0, 9.0],
    }
)
FORMS = {
    "arrow types": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "nullable types": lambda table: table.convert_dtypes(),
    "categories": lambda table: table.astype("category"),
    "objects": lambda table: table.astype(object),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("convert", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_results(convert):
    assert lb.sum_events(convert(LOG)).to_dict("list") == {"cargo": [0, 0, 9], "hull": [6.5, 0, 0]}
    alone = {"hull": lb.fit_loss_ratio(HULL), "cargo": lb.fit_loss_ratio(CARGO)}
    for table in (WIDE, LONG):
        found = lb.fit_loss_ratios(convert(table)).value_at_risk().to_dict()
        assert found == {name: fit.value_at_risk() for name, fit in alone.items()}
    assert lb.fit_loss_ratio(convert(WIDE[["year", "hull"]])).x.tolist() == HULL
    frame = as_frame(convert(WIDE))
    losses = bin_table(frame[choose_cells(frame, None).used]).losses
    np.testing.assert_array_equal(losses, np.column_stack([HULL, CARGO]))


@pytest.mark.parametrize("make", [pl.Series, pa.array, lambda x: pa.chunked_array([x])])
def test_columns_of_other_libraries(make):
    assert lb.fit_loss_ratio(make([*HULL, None])).x.tolist() == HULL
    pv = lb.present_value(make([0.5, 0.25]), make([2, 8]), names=make(["hail", "surge"]))
    assert list(pv.allocation().index[:2]) == ["hail", "surge"]


def test_decimals_dates_and_time_zones():
    late = dt.datetime(2022, 5, 31, 23, 30)
    zoned = pl.Series([late]).dt.replace_time_zone("America/Lima")
    for date in (zoned, [late.date()]):
        log = pl.DataFrame({"date": date, "cell": ["hull"], "loss": [Decimal("2.5")]})
        for form in (log, log.to_arrow(), log.to_pandas(use_pyarrow_extension_array=True)):
            assert lb.sum_events(form)["hull"].to_dict() == {pd.Period("2022-05"): 2.5}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("levels", [["year", "line"], ["line", "year"]])
def test_a_series_with_a_multiindex_is_a_long_table(levels, named):
    series = LONG.groupby(levels)["loss_ratio"].mean()
    series = series if named else series.rename_axis([None, None]).rename(None)
    fits = lb.fit_loss_ratios(series)
    assert {key: fits[key].x.tolist() for key in fits} == {"hull": HULL, "cargo": CARGO}
    with pytest.raises(ValueError, match="several series"):
        lb.fit_loss_ratio(series)
    assert as_frame(series).to_dict("list") == {"hull": HULL, "cargo": CARGO}
    with pytest.raises(ValueError, match="not every period has one value"):
        as_frame(series[1:])


def test_a_grouped_log_can_be_summed():
    grouped = LOG.groupby(["date", "cell"])["loss"].sum()
    pd.testing.assert_frame_equal(lb.sum_events(grouped), lb.sum_events(LOG))


def test_the_callers_table_is_left_alone():
    table = WIDE.convert_dtypes()
    as_frame(table).attrs["warnings"] = ["changed"]
    assert table.attrs == {}
    assert table["hull"].dtype == "Float64"
