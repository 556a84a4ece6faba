import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xspde
from xspde.inference.summaries import PROBABILITIES, point_summary, summarise
from xspde.labels.fit_format import FIELD_UNITS, Recipe, build_fit
from xspde.models.base import ParameterInfo
from xspde.plot.fits import density


def made_up_fit(times, names=("u", "v$^$")):
    """The range is log-normal about 100, 200, ... km; sigma is normal; smoothness is fixed."""
    scores = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    summary = [
        [summarise(100 * (i + 1) * np.exp(0.2 * scores)), summarise(5 + scores), point_summary(1)]
        for i in range(len(times))
    ]
    result = {
        "summary": xr.Variable(("time", "parameter", "summary"), summary),
        "status": xr.Variable("time", np.where(np.arange(len(times)) == 1, 6, 0)),
        "log_evidence": xr.Variable("time", np.zeros(len(times))),
    }
    ds = xr.Dataset({n: ("time", np.zeros(len(times)), {"units": "m/s"}) for n in names})
    described = {
        "range": ParameterInfo("range", "km"),
        "sigma": ParameterInfo("sigma", FIELD_UNITS),
        "smoothness": ParameterInfo("smoothness", ""),
    }
    recipe = Recipe(xspde.Matern(), xspde.Gaussian(), {})
    return build_fit(ds.assign_coords(time=times), dict.fromkeys(names, result), described, recipe)


DATES = xr.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        xr.date_range("2020-02-29", periods=3, calendar="360_day", use_cftime=True),
        [0, 6, 12],
    ],
)
def test_parameters_over_time_with_bands(times):
    fit = made_up_fit(times)
    figure = fit.isel(time=[2, 0, 1]).spde.plot.parameters()
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == ["range [km]", "sigma [m s⁻¹]"]
    assert_allclose(figure.axes[0].lines[0].get_ydata(), [100, 200, 300], rtol=1e-3)
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [100 / 1.48, 300 * 1.48], rtol=1e-2)
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["u", r"v\$^\$", "status is not 0"]


@pytest.mark.parametrize(
    "attrs, inverted",
    [({"positive": "up"}, False), ({"positive": "down"}, True), ({"units": "hPa"}, True)],
)
def test_levels_make_a_profile_with_the_top_up(attrs, inverted):
    fit = made_up_fit([850, 500, 200], ["u"]).rename(time="level")
    fit["level"].attrs = attrs
    left, right = fit.spde.plot.parameters().axes
    assert_allclose(left.lines[0].get_data(), [[300, 200, 100], [200, 500, 850]], rtol=1e-3)
    assert left.yaxis_inverted() == right.yaxis_inverted() == inverted


def test_pressures_up_to_the_stratosphere_are_spaced_as_heights():
    fit = made_up_fit([1000, 100, 10], ["u"]).rename(time="level")
    fit["level"].attrs = {"units": "hPa"}
    left, right = fit.spde.plot.parameters().axes
    assert (left.get_yscale(), right.get_yscale()) == ("log", "log")
    assert left.get_ylim()[0] > 1000 > 10 > left.get_ylim()[1] > 5


def test_ranges_that_span_a_decade_get_a_log_scale_and_years_are_round():
    years = xr.date_range("1961-06-01", periods=30, freq="360D", calendar="360_day")
    fit = made_up_fit(years, ["u"])
    ranges, sigmas = fit.spde.plot.parameters().axes
    assert (ranges.get_yscale(), sigmas.get_yscale()) == ("log", "linear")
    assert [t.get_text() for t in sigmas.get_xticklabels()] == list(map(str, range(1965, 1991, 5)))
    assert fit.isel(time=slice(3)).spde.plot.parameters().axes[0].get_yscale() == "linear"


def test_seasons_follow_the_calendar():
    (ax,) = made_up_fit(["DJF", "JJA", "MAM", "SON"], ["u"]).spde.plot.parameters("range").axes
    assert list(ax.lines[0].get_xdata()) == ["DJF", "MAM", "JJA", "SON"]
    assert_allclose(ax.lines[0].get_ydata(), [100, 300, 200, 400], rtol=1e-3)


def test_one_slice_or_one_variable_still_plots():
    fit = made_up_fit(DATES)
    medians = fit.isel(time=0).spde.plot.parameters("range").axes[0].lines[0].get_ydata()
    assert_allclose(medians, [100, 100], rtol=1e-3)
    assert len(fit.sel(variable="u").spde.plot.posterior("sigma").axes[0].lines) == 3


@pytest.mark.parametrize("truth", [stats.norm(-1, 2), stats.lognorm(0.8), stats.gamma(4)])
def test_densities_are_recovered_from_quantiles(truth):
    x, height = density(PROBABILITIES, truth.ppf(PROBABILITIES))
    assert_allclose(height, truth.pdf(x), rtol=0.02)


def test_posterior_curves_hold_their_probability():
    figure = made_up_fit(DATES).isel(time=0).spde.plot.posterior(["range", "smoothness"])
    x, height = figure.axes[0].lines[0].get_data()
    assert np.trapezoid(height, x) == pytest.approx(0.997, abs=0.003)
    assert figure.axes[1].lines[0].get_xdata() == [1, 1]


@pytest.mark.parametrize(
    "draw, message",
    [
        (lambda fit: fit.spde.plot.posterior(), r"20 curves.*isel\(time=0\)"),
        (lambda fit: fit.spde.plot.parameters("rang"), "Choose parameters from 'range'"),
        (lambda fit: fit.spde.plot(), "This is a fit"),
        (lambda fit: fit["range"].spde.plot.parameters(), "not a fit"),
    ],
)
def test_mistakes_say_what_to_do(draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(made_up_fit(np.arange(10)))
