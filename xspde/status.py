"""What became of one slice. The numbers are stored in fits, so they never change."""

import sys
import warnings
from enum import IntEnum


class Status(IntEnum):
    """The CF flag values of a fit's ``status``; the names, in lower case, are the meanings."""

    OK = 0
    TOO_FEW_VALUES = 1
    CONSTANT = 2
    INFINITE_VALUES = 3
    NOT_CONVERGED = 4
    RANGE_BELOW_MESH = 5
    RANGE_BEYOND_DOMAIN = 6
    FILL_VALUES_IGNORED = 7
    COLLINEAR_COVARIATES = 8
    OUTSIDE_SUPPORT = 9
    INSIDE_BARRIER = 10
    MISFIT_AT_LARGE_SCALES = 11
    GROSS_OUTLIERS = 14
    UNRESOLVED = 18


EXPLANATIONS = {
    Status.TOO_FEW_VALUES: "empty, or too few values to fit: the results are NaN",
    Status.CONSTANT: (
        "constant, or explained exactly by the mean: there is no range. A field that varies only "
        "in time needs RandomWalk2"
    ),
    Status.INFINITE_VALUES: (
        "infinite values: AdvectionDiffusion, the default for smoothing, treats them as missing, "
        "and other models leave the slice out. Mask them with .where(np.isfinite(ds))"
    ),
    Status.NOT_CONVERGED: "the fit did not converge: fix a parameter or give it a prior",
    Status.RANGE_BELOW_MESH: (
        "the range is too short for the mesh or the spacing of the data: the estimate is kept, "
        "but needs denser data or a finer mesh"
    ),
    Status.RANGE_BEYOND_DOMAIN: (
        "the domain is too small to show so long a range: the estimate is kept, but the range and "
        "sigma may be far out. Take anomalies, give a covariate for any trend, or use a larger "
        'domain. On a grid, any method but method="multiscale" also makes both far too large'
    ),
    Status.MISFIT_AT_LARGE_SCALES: (
        "the fitted covariance contradicts the data at larger scales, so the range and sigma "
        "describe only the differences between neighbours. On a grid, fit with "
        'method="multiscale" and Matern(smoothness=None, blur=None), which is its default; among '
        "stations, try Matern(smoothness=None)"
    ),
    Status.FILL_VALUES_IGNORED: (
        "undeclared fill values were treated as missing: mask them with .where() to confirm"
    ),
    Status.COLLINEAR_COVARIATES: (
        "a covariate is constant, or a combination of the others, where there are data: drop it"
    ),
    Status.INSIDE_BARRIER: (
        "nearly all the data lie inside the barrier, where the range is a tenth of that reported: "
        "the mask should be true where the field cannot pass"
    ),
    Status.GROSS_OUTLIERS: (
        "values far from all their neighbours were kept, and distort the result. Check them; then "
        "mask them with .where(), or fit a Matern with likelihood=xspde.StudentT()"
    ),
    Status.UNRESOLVED: (
        "the fronts of Burgers are too sharp for the line, so the result may ripple: put the data "
        "on a finer line with .reindex(), or fix a larger diffusion"
    ),
    Status.OUTSIDE_SUPPORT: (
        "a value is impossible under the likelihood, and its slice was left out. Gamma needs "
        "values above 0; Poisson and Binomial need whole counts from 0, up to any trials; an "
        "exposure or a noise sd cannot be negative. Mask such values with .where(), or change "
        "the likelihood"
    ),
}


class XspdeWarning(UserWarning):
    """Something in the data needs a look, but the work went on."""


def warn(message: str) -> None:
    """Raise an XspdeWarning from the user's own line, however deep the call."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("xspde.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, XspdeWarning, stacklevel=level)
