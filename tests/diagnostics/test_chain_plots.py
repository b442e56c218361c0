import io
import warnings

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from lossbayes.diagnostics import _style
from lossbayes.diagnostics._arviz import make_idata
from lossbayes.diagnostics._chain_plots import plot_autocorrelation, plot_density, plot_trace

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def idata():
    x = np.random.default_rng(0).normal(size=(2, 300, 5))
    x[..., 1] = x[..., 1].cumsum(axis=1)
    x[..., 2] = 1
    x[0, :, 3] = 0.5
    x[:, ::3, 4] = np.nan
    cells = ["$a_$b^", "slow", "padding", "stuck", "off"]
    return make_idata({"posterior": xr.Dataset({"x": (("chain", "draw", "c"), x)}, {"c": cells})})


def png(figure):
    image = io.BytesIO()
    figure.savefig(image, dpi=50, bbox_inches="tight")
    return image.getvalue()


@pytest.mark.parametrize("plot", [plot_trace, plot_density, plot_autocorrelation])
def test_each_parameter_that_varies_gets_a_panel(plot, idata):
    figure = plot(idata)
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == [r"x[\$a_\$b^]", "x[slow]", "x[stuck]", "x[off]"]
    assert png(figure).startswith(b"\x89PNG")
    assert pyplot.get_fignums() == [figure.number]


def test_the_lines_are_the_draws_their_density_and_their_autocorrelation(idata):
    chain = idata["posterior"]["x"].values[0, :, 0]
    trace, density, lags = (
        plot(idata).axes[0].lines[0] for plot in (plot_trace, plot_density, plot_autocorrelation)
    )
    np.testing.assert_array_equal(trace.get_ydata(), chain)
    assert np.trapezoid(density.get_ydata(), density.get_xdata()) == pytest.approx(1, abs=0.02)
    centred = chain - chain.mean()
    assert lags.get_ydata()[1] == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred))


def test_too_many_parameters_leave_those_that_mix_worst(idata):
    figure = plot_trace(idata, max_panels=1)
    assert [axes.get_title() for axes in figure.axes] == ["x[slow]"]
    assert "1 of 4" in figure.get_suptitle()


def tick_picture(name):
    figure, axes = _style.new_figure()
    axes.bar([_style.label(name)], [1])
    return png(figure)


def test_japanese_names_show_where_a_font_is_installed():
    if not _style._japanese_fonts():
        pytest.skip("no Japanese font is installed")
    fonts = list(mpl.rcParams["font.family"])
    # Without a font, any two kanji would be drawn as the same two boxes.
    assert tick_picture("火災") != tick_picture("地震")
    assert mpl.rcParams["font.family"] == fonts


def test_a_missing_font_gives_no_warnings(monkeypatch):
    monkeypatch.setattr(_style, "_japanese_fonts", tuple)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        assert tick_picture("火災") == tick_picture("地震")
    assert not raised


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    _, axes = _style.new_figure()
    axes.plot([0, 1], label=_style.label("_cell"))
    assert [text.get_text().strip() for text in axes.legend().get_texts()] == ["_cell"]
