"""The ``.spde.plot`` namespace. Each method imports what it draws with, to stay light."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xspde.labels.reading import as_declared
from xspde.labels.space import as_dataset

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


class PlotMethods:
    """Maps of fields and plots of fits. Calling it is the same as `field`.

    Every map takes these keywords:

    - ``col``, ``row``, ``col_wrap``: dimensions to spread over panels, as in xarray. With them
      the result is the Figure; without them it is the artist that was drawn.
    - ``projection``: any cartopy projection. ``ax``: axes to draw in. ``figsize``: in inches.
    - ``coords``: the names of the coordinates, as for ``fit``.
    - ``cmap``, ``vmin``, ``vmax``, ``norm``, ``robust``, ``add_colorbar``: as in xarray.

    Other keywords go to Matplotlib.
    """

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def __call__(self, name: Hashable | None = None, **options: Any) -> "Artist":
        return self.field(name, **options)

    def field(self, name: Hashable | None = None, **options: Any) -> "Artist":
        """Map the variable ``name``, which may be left out if there is only one."""
        from xspde.plot import maps

        return maps.field(self._dataset, name, **options)

    def sd(self, name: Hashable | None = None, **options: Any) -> "Artist":
        """Map the standard deviation of ``name`` in a prediction or a smoothed field."""
        from xspde.plot import maps

        return maps.sd(self._dataset, name, **options)

    def wind(
        self, u: Hashable | None = None, v: Hashable | None = None, **options: Any
    ) -> "Artist":
        """Map a wind, a current or a drift as arrows over its speed, at their true bearing.

        ``arrows=`` is the number of arrows along the longer side of the map. ``speed=``,
        ``direction=``, ``convention=`` and ``grid_relative=`` are as in ``assign_wind_components``:
        give ``grid_relative=False`` for components that you have already turned.
        """
        from xspde.plot import maps

        return maps.wind(self._dataset, u, v, **options)

    def compare(
        self, prediction: xr.Dataset | xr.DataArray, name: Hashable | None = None, **options: Any
    ) -> "Figure":
        """Map these data beside ``prediction`` on one colour scale. ``row=`` adds a dimension."""
        from xspde.plot import maps

        return maps.compare(self._dataset, prediction, name, **options)

    def mesh(
        self,
        name: Hashable | None = None,
        *,
        model: Any = None,
        mesh: Any = None,
        coords: Mapping[str, Hashable] | None = None,
        geometry: str | None = None,
        **options: Any,
    ) -> "Artist":
        """Draw the mesh that ``fit`` uses with these arguments, and the first slice's observations.

        It takes ``projection``, ``ax`` and ``figsize``; other keywords style the mesh's lines.
        """
        from xspde.plot import meshes

        return meshes.mesh(self._dataset, name, model, mesh, coords, geometry, **options)

    def variogram(
        self,
        fit: xr.Dataset,
        name: Hashable | None = None,
        *,
        coords: Mapping[str, Hashable] | None = None,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> "Artist":
        """Plot one slice's variogram against that of its Matérn ``fit``, and return the axes.

        Both scales are logarithmic, so the slope at short distances shows the smoothness. An
        anisotropic fit is shown along and across its direction. Barriers are not allowed for.
        """
        from xspde.plot import variogram
        from xspde.verbs.transforms import modelled_data

        return variogram.variogram(
            modelled_data(self._dataset, fit), fit, name, coords, ax, figsize
        )

    def local_range(
        self, fit: xr.Dataset, name: Hashable | None = None, **options: Any
    ) -> "Artist":
        """Map the range that a Matérn ``fit`` and its ``range_covariates`` give each place."""
        from xspde.plot import variogram

        return variogram.local_range(self._dataset, fit, name, **options)

    def parameters(
        self,
        names: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> "Figure":
        """Plot a fit's parameters along time, or its one other dimension, with 95% bands.

        A height, depth or pressure runs up the page, as a profile. ``names`` defaults to all that
        were estimated. ``ax`` is one axes for each of them.
        """
        from xspde.plot import fits

        return fits.parameters(self._obj, names, ax, figsize)

    def posterior(
        self,
        names: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> "Figure":
        """Plot the posterior density of a fit's parameters, one curve for each variable and slice.

        ``names`` defaults to all that were estimated. ``ax`` is one axes for each of them.
        """
        from xspde.plot import fits

        return fits.posterior(self._obj, names, ax, figsize)

    def series(
        self,
        name: Hashable | None = None,
        *,
        at: Mapping[Hashable, float] | None = None,
        data: xr.Dataset | xr.DataArray | None = None,
        coords: Mapping[str, Hashable] | None = None,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> "Figure":
        """Plot a smoothed variable along time with its 95% band, and any ``data`` as dots.

        It is drawn at the cell nearest ``at``, such as ``{"lon": 5, "lat": 50}``, which may be
        left out if one place is already selected.
        """
        from xspde.plot.series import series

        return series(self._dataset, name, at, data, coords, ax, figsize)

    def spectrum(
        self,
        fit: xr.Dataset,
        name: Hashable | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> "Figure":
        """Plot these data's spatial spectrum against that of an `AdvectionDiffusion` fit.

        The spectrum of the change from one step to the next checks the drift and the decay.
        """
        from xspde.plot.spectrum import spectrum
        from xspde.verbs.transforms import modelled_data

        return spectrum(modelled_data(self._dataset, fit), fit, name, ax, figsize)

    @property
    def _dataset(self) -> xr.Dataset:
        obj = self._obj
        if isinstance(obj, xr.DataArray) and obj.name in obj.coords:
            obj = obj.rename(None)
        if "xspde_format_version" in obj.attrs:
            raise ValueError(
                "This is a fit, which holds parameters and no field. Use .spde.plot.parameters() "
                "or .posterior(), or map the result of ds.spde.predict(fit)."
            )
        return as_declared(as_dataset(obj))
