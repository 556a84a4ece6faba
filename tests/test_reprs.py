"""Models, likelihoods and priors print as the shortest call that makes them."""

import pytest

import xspde
from xspde.priors import LogNormal


@pytest.mark.parametrize(
    ("statement", "text"),
    [
        (xspde.AdvectionDiffusion(), "AdvectionDiffusion()"),
        (xspde.AdvectionDiffusion(order=None, blur=2), "AdvectionDiffusion(order=None, blur=2.0)"),
        (xspde.Heat(initial=xspde.RandomWalk2()), "Heat(initial=RandomWalk2())"),
        (xspde.Gaussian(0), "Gaussian(noise_sd=0.0)"),
        (
            xspde.Matern(range=LogNormal(400, 0.5), smoothness=1),
            "Matern(range=LogNormal(median=400.0, log_sd=0.5))",
        ),
    ],
)
def test_a_repr_shows_only_what_differs_from_the_defaults(statement, text):
    assert repr(statement) == text
