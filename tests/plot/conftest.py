import matplotlib.pyplot as plt
import pytest
from cartopy.io import Downloader


@pytest.fixture(autouse=True)
def offline_figures(monkeypatch):
    """Fail if cartopy asks for map data, and close the figures afterwards."""
    monkeypatch.setattr(Downloader, "path", lambda *_: pytest.fail("cartopy wanted a download"))
    yield
    plt.close("all")
