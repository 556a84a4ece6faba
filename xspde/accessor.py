"""The ``.spde`` accessor: the verbs and their documentation."""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import xarray as xr

from xspde.models.advection import AdvectionDiffusion
from xspde.models.base import Likelihood, Model
from xspde.models.likelihoods import Gaussian

if TYPE_CHECKING:
    import pandas as pd

    from xspde.geometry.mesh import Mesh
    from xspde.labels.fit_format import Recipe
    from xspde.plot.methods import PlotMethods

Accessor = TypeVar("Accessor")
Names = Hashable | Sequence[Hashable] | None
Coords = Mapping[str, Hashable] | None
Geometry = Literal["plane", "sphere"] | None
Transform = Literal["sqrt", "log"] | None
Where = str | xr.DataArray | None


def _with_verbs(accessor: type[Accessor]) -> type[Accessor]:
    """Send every method that gives a Dataset through `verbs.entry.run`."""

    def as_verb(method: Callable[..., xr.Dataset]) -> Callable[..., xr.Dataset]:
        @functools.wraps(method)
        def verb(self: Any, *args: Any, **kwargs: Any) -> xr.Dataset:
            from xspde.verbs.entry import run
            from xspde.verbs.long_tables import with_times_apart

            return run(with_times_apart(method), self, *args, **kwargs)

        return verb

    for name, member in list(vars(accessor).items()):
        if name[0] != "_" and getattr(member, "__annotations__", {}).get("return") is xr.Dataset:
            setattr(accessor, name, as_verb(member))
    return accessor


@xr.register_dataset_accessor("spde")
@xr.register_dataarray_accessor("spde")
@_with_verbs
class SpdeAccessor:
    """Fit, predict, smooth and map random fields. Results are Datasets, lazy if the input is.

    Verbs that read positions take ``coords={"x": ..., "y": ..., "time": ...}`` to name them when
    detection fails, and ``geometry="plane"`` to treat longitude and latitude as Cartesian. A fit
    remembers both.
    """

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj
        self._declared: xr.Dataset | None = None

    def __repr__(self) -> str:
        verbs = ", ".join(name for name in dir(self) if not name.startswith("_"))
        return f"<xspde accessor: {verbs}>"

    def fit(
        self,
        variables: Names = None,
        *,
        model: Model | None = None,
        likelihood: Likelihood = Gaussian(),  # noqa: B008
        covariates: Names = None,
        pool: Names = None,
        mesh: "Mesh | None" = None,
        method: Literal["bayes", "ml", "mcmc", "multiscale"] = "bayes",
        coords: Coords = None,
        geometry: Geometry = None,
        transform: Transform = None,
    ) -> xr.Dataset:
        """Estimate a model's parameters for each variable and each slice. NaN is missing.

        Parameters
        ----------
        variables
            A name or a list of names. By default, every field that is not a covariate.
        model
            What the noise-free field is like. By default ``Matern()``, fitted separately for each
            time and level. ``method="multiscale"`` then estimates its smoothness and blur too.
        likelihood
            How the observations depend on the field. `StudentT` discounts gross errors.
        covariates
            Names of variables or coordinates, such as height, on which the field is regressed.
        pool
            Dimensions, such as time, whose slices share all their parameters, the intercept too.
        mesh
            A `Mesh` to use in place of the one made from the data's positions.
        method
            ``"bayes"`` integrates over the parameters, ``"ml"`` maximises the likelihood within
            the bounds of any `Uniform` priors, and ``"mcmc"`` samples the posterior.
            ``"multiscale"`` weighs large and small scales alike, so that the range of gridded
            data describes the weather and not the grid. Its ``log_evidence`` is NaN.
        coords, geometry
            Overrides for the detection of positions and time.
        transform
            ``"sqrt"`` or ``"log"`` models that function of a quantity that cannot be negative.
            Results are in the data's units, but parameters are those of the transformed field.

        Returns
        -------
        xarray.Dataset
            Each parameter's posterior median, ``posterior``, ``quantiles``, ``log_evidence`` and
            ``status`` (0 is good), over ``variable`` and the remaining dimensions.
        """
        from xspde.verbs.fit import fit, make_recipe
        from xspde.verbs.transforms import with_transform

        lists = _name_list(covariates, "covariates"), _name_list(pool, "pool")
        recipe = make_recipe(model, likelihood, method, *lists, mesh)
        recipe = self._placed(with_transform(recipe, transform), coords, geometry)
        return self._per_variable(fit(self._dataset, _names(variables), recipe, mesh))

    def predict(
        self,
        fit: xr.Dataset,
        *,
        at: Any = None,
        coords: Coords = None,
        geometry: Geometry = None,
        where: Where = None,
    ) -> xr.Dataset:
        """Give the noise-free field, ``name``, and its standard deviation, ``name_sd``.

        Parameters
        ----------
        fit
            A fit of these data. Either may be a selection of the other.
        at
            A Dataset, DataArray or mapping whose coordinates are a grid or points. By default the
            data's own, with the gaps filled. It must also hold the fit's covariates.
        coords, geometry
            Overrides for those that the fit remembers.
        where
            ``"observed"`` leaves NaN where the data have no value at any time, such as land under
            a sea temperature. A mask, or its name, leaves NaN where it is false.
        """
        from xspde.verbs.condition import predict

        return predict(self._dataset, fit, self._recipe(fit, coords, geometry), at, where)

    def sample(
        self,
        fit: xr.Dataset,
        n: int,
        *,
        at: Any = None,
        seed: int | None = None,
        coords: Coords = None,
        geometry: Geometry = None,
        where: Where = None,
    ) -> xr.Dataset:
        """Draw ``n`` whole fields from the posterior, along the new dimension ``draw``.

        The same ``seed`` gives the same draws, however the data are chunked. The other arguments
        are as in `predict`.
        """
        from xspde.verbs.condition import sample

        n = _count(n, 1)
        return sample(self._dataset, fit, self._recipe(fit, coords, geometry), n, at, seed, where)

    def area_mean(
        self,
        fit: xr.Dataset,
        *,
        where: Where = None,
        at: Any = None,
        n: int = 100,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Give the area-weighted mean of the field, ``name``, and its posterior sd, ``name_sd``.

        The sd allows for the correlation of errors between cells. It is exact for `Matern` with a
        Gaussian likelihood and no transform, and otherwise comes from ``n`` posterior draws.

        Parameters
        ----------
        fit, at, coords, geometry
            As in `predict`. For stations, ``at`` is a grid over the region.
        where
            The cells to average: a mask, its name, or ``"observed"`` for those that have a value
            at some time. By default all, with the gaps filled.
        n
            The sd from 100 draws is good to about 7%. They are the same in every call.
        """
        from xspde.verbs.area_mean import area_mean

        recipe = self._recipe(fit, coords, geometry)
        return area_mean(self._dataset, fit, recipe, where, at, _count(n, 2))

    def predict_wind_speed(
        self,
        fit: xr.Dataset,
        u: Hashable | None = None,
        v: Hashable | None = None,
        *,
        n: int = 200,
        at: Any = None,
        seed: int | None = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Give ``wind_speed`` and ``wind_speed_sd`` from ``n`` draws of each fitted component.

        Where the wind is uncertain, its expected speed is more than the speed of the expected wind.
        ``u`` and ``v`` are found by name if not given. The other arguments are as in `sample`.
        """
        from xspde.verbs.condition import predict_wind_speed

        n, recipe = _count(n, 2), self._recipe(fit, coords, geometry)
        return predict_wind_speed(self._dataset, fit, recipe, u, v, n, at, seed)

    def cross_validate(
        self,
        fit: xr.Dataset,
        *,
        blocks: int | str | None = None,
        level: float = 0.95,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Score the prediction of each observation from the others, at the fitted parameters.

        Parameters
        ----------
        fit, coords, geometry
            As in `predict`.
        blocks
            By default `Matern` hides one observation at a time. `Heat`, `Helmholtz` and `Coupled`
            hide every tenth place in turn, and the other models every tenth step. A number hides
            each of that many compact regions, or runs of steps. The name of a variable hides the
            places with each of its values in turn, and never those where it is NaN.
        level
            The probability of the intervals whose coverage is counted.

        Returns
        -------
        xarray.Dataset
            ``rmse``, ``crps`` and ``coverage`` for each variable and slice; and ``name`` and
            ``name_sd``, the held-out prediction of each observation, with its noise.
        """
        from xspde.verbs.cross_validate import cross_validate

        recipe = self._recipe(fit, coords, geometry)
        return self._per_variable(cross_validate(self._dataset, fit, recipe, blocks, level))

    def exceedance(
        self,
        fit: xr.Dataset,
        threshold: "float | str | xr.DataArray",
        *,
        at: Any = None,
        below: bool = False,
        joint: float | None = None,
        seed: int | None = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Give ``name_probability``: the probability that the field is above ``threshold``.

        Parameters
        ----------
        fit, at, coords, geometry
            As in `predict`.
        threshold
            A number in the units of the prediction, or a map: a DataArray or a variable's name.
        below
            Ask instead where the field is below the threshold.
        joint
            A probability, up to 0.999. It adds ``name_region``, which is 1 on the largest region
            where the field exceeds the threshold at every point at once with that probability.
        seed
            For the posterior draws from which the region is found.
        """
        from xspde.verbs.exceedance import exceedance

        recipe = self._recipe(fit, coords, geometry)
        return exceedance(self._dataset, fit, recipe, threshold, at, below, joint, seed)

    def simulate(
        self,
        model: Model,
        *,
        seed: int | None = None,
        mesh: "Mesh | None" = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Draw from ``model``, whose parameters must be numbers, on this object's coordinates.

        Each field is replaced by an independent draw. A Dataset of coordinates alone gives one
        variable, ``field``, or the model's own components. The same ``seed`` gives the same draw.
        ``mesh`` is as in `fit`.
        """
        from xspde.verbs.fit import make_recipe
        from xspde.verbs.simulate import simulate

        recipe = self._placed(make_recipe(model, mesh=mesh), coords, geometry)
        return simulate(self._dataset, recipe, mesh, seed)

    def smooth(
        self,
        variables: Names = None,
        *,
        model: Model | None = None,
        fit: xr.Dataset | None = None,
        times: Any = None,
        coords: Coords = None,
        geometry: Geometry = None,
        transform: Transform = None,
        where: Where = None,
    ) -> xr.Dataset:
        """Denoise a record and fill its gaps from all its steps: ``name`` and ``name_sd``.

        Parameters
        ----------
        variables
            A name or a list of names. By default every field, or those of ``fit``.
        model
            A model that spans time, to be fitted first. By default, held-out steps choose one,
            and each variable's attribute ``xspde_model`` states it.
        fit
            A fit of such a model, in place of ``model``.
        times
            The times of the result, which may fall between or beyond those of the data.
        coords, geometry
            Overrides for the detection of positions and time.
        transform, where
            As in `fit` and `predict`.
        """
        return self._along_time(
            "smooth", variables, model, fit, times, coords, geometry, transform, where
        )

    def filter(
        self,
        variables: Names = None,
        *,
        model: Model | None = None,
        fit: xr.Dataset | None = None,
        times: Any = None,
        coords: Coords = None,
        geometry: Geometry = None,
        transform: Transform = None,
        where: Where = None,
    ) -> xr.Dataset:
        """As `smooth`, but the estimate at each time uses only the steps up to that time."""
        return self._along_time(
            "filter", variables, model, fit, times, coords, geometry, transform, where
        )

    def drift(
        self, fit: xr.Dataset, *, coords: Coords = None, geometry: Geometry = None
    ) -> xr.Dataset:
        """Map the drift under a fit of `AdvectionDiffusion`, at each of the data's steps.

        ``drift_x`` and ``drift_y`` lie over ``variable`` and the data's dimensions. On the Earth
        they are m/s east and north, on any grid, and ``plot.wind`` draws them.
        """
        from xspde.verbs.drift import drift

        return self._per_variable(drift(self._dataset, fit, self._recipe(fit, coords, geometry)))

    def summary(self) -> "pd.DataFrame":
        """Tabulate a fit: one row for each parameter of each slice. A lazy fit is computed."""
        from xspde.labels.fit_format import summary_table

        return summary_table(self._obj)  # type: ignore[arg-type]

    def assign_wind_speed(
        self, u: Hashable | None = None, v: Hashable | None = None, *, name: str = "wind_speed"
    ) -> xr.Dataset:
        """Return a copy with the speed of the wind ``(u, v)``, found by name if not given."""
        from xspde.labels.wind import assign_wind_speed

        return assign_wind_speed(self._dataset, u, v, name)

    def assign_wind_components(
        self,
        u: Hashable | None = None,
        v: Hashable | None = None,
        *,
        speed: Hashable | None = None,
        direction: Hashable | None = None,
        convention: Literal["from", "to"] | None = None,
        grid_relative: bool | None = None,
        names: tuple[str, str] = ("eastward_wind", "northward_wind"),
        coords: Coords = None,
    ) -> xr.Dataset:
        """Return a copy with the east and north components of a wind, a current or a drift.

        Parameters
        ----------
        u, v
            Components, which may be staggered or run along the grid. Found by name if not given.
        speed, direction
            In place of components. The direction is clockwise from north.
        convention
            Whether the direction is where the flow comes ``"from"`` or goes ``"to"``. By default,
            what the attributes say; failing that, winds come from and currents go to.
        grid_relative
            Whether the input is measured along the grid's axes. By default, its attributes say.
        names
            Those of the two new variables.
        coords
            Overrides for the detection of positions.
        """
        from xspde.labels.vectors import assign_wind_components, find_vectors

        found = find_vectors(self._dataset, u, v, speed, direction, convention, grid_relative)
        return assign_wind_components(found, names, coords)

    def assign_wind_direction(
        self,
        u: Hashable | None = None,
        v: Hashable | None = None,
        *,
        convention: Literal["from", "to"] = "from",
        grid_relative: bool | None = None,
        name: str | None = None,
        coords: Coords = None,
    ) -> xr.Dataset:
        """Return a copy with ``wind_from_direction`` or ``wind_to_direction``, or else ``name``.

        It is in degrees clockwise from true north, and NaN in a calm. The other arguments are as
        in `assign_wind_components`.
        """
        from xspde.labels.vectors import assign_wind_direction, find_vectors

        found = find_vectors(self._dataset, u, v, grid_relative=grid_relative)
        return assign_wind_direction(found, convention, name, coords)

    @property
    def plot(self) -> "PlotMethods":
        """Maps of fields and plots of fits. Call it for a map, or use one of its methods."""
        from xspde.plot.methods import PlotMethods

        return PlotMethods(self._obj)

    @property
    def _dataset(self) -> xr.Dataset:
        from xspde.labels.reading import as_declared

        return as_declared(self._given) if self._declared is None else self._declared

    def _of(self, declared: xr.Dataset) -> "SpdeAccessor":
        """A copy for one call. xarray keeps this one, while the user may change the object."""
        other = copy.copy(self)
        other._declared = declared
        return other

    @property
    def _given(self) -> xr.Dataset:
        obj = self._obj
        if isinstance(obj, xr.Dataset):
            if "xspde_format_version" in obj.attrs and "posterior" in obj:
                raise TypeError(
                    "This is a fit, which holds parameters and no field. Call the verb on the "
                    "data, as in ds.spde.predict(fit) or ds.spde.smooth(fit=fit)."
                )
            return obj
        return obj.to_dataset(name="field" if obj.name is None or obj.name in obj.coords else None)

    def _per_variable(self, result: xr.Dataset) -> xr.Dataset:
        """A DataArray is one variable, so for it ``variable`` is a scalar coordinate."""
        from xspde.labels.fit_format import only_variable

        return only_variable(result) if isinstance(self._obj, xr.DataArray) else result

    def _placed(self, recipe: "Recipe", coords: Coords, geometry: Geometry) -> "Recipe":
        from xspde.labels.conventions import checked_coords

        return recipe.placed(checked_coords(self._dataset, coords), geometry)

    def _recipe(self, fit: xr.Dataset, coords: Coords, geometry: Geometry) -> "Recipe":
        from xspde.labels.fit_format import read_recipe

        return self._placed(read_recipe(fit), coords, geometry)

    def _along_time(
        self,
        verb: str,
        variables: Names,
        model: Model | None,
        fit: xr.Dataset | None,
        times: Any,
        coords: Coords,
        geometry: Geometry,
        transform: Transform,
        where: Where,
    ) -> xr.Dataset:
        from xspde.verbs.condition import along_time
        from xspde.verbs.fit import make_recipe
        from xspde.verbs.transforms import with_transform

        if fit is not None and model is not None:
            raise ValueError("Give model= or fit=, not both: a fit remembers its model.")
        if fit is not None:
            recipe = self._recipe(fit, coords, geometry)
            if transform not in (None, recipe.options.get("transform")):
                raise ValueError(
                    f"A fit remembers its transform. Give transform={transform!r} to fit()."
                )
        else:
            recipe = make_recipe(AdvectionDiffusion() if model is None else model)
            if model is None:
                recipe = replace(recipe, options={**recipe.options, "automatic": True})
            recipe = self._placed(with_transform(recipe, transform), coords, geometry)
        return along_time(verb, self._dataset, _names(variables), recipe, fit, times, where)


def _names(variables: Names) -> Names:
    if isinstance(variables, Model):
        raise TypeError("The first argument names variables. Pass the model as model=...")
    if isinstance(variables, xr.Dataset | xr.DataArray):
        raise TypeError("The first argument takes names, such as 'u10'. Pass a fit as fit=...")
    return variables


def _count(n: Any, least: int) -> int:
    if isinstance(n, xr.Dataset):
        raise TypeError("The fit comes first, and then the number of draws: sample(fit, n).")
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) < least:
        raise ValueError(f"n is the number of draws, a whole number from {least} up, not {n!r}.")
    return int(n)


def _name_list(names: Names, argument: str) -> list[Hashable]:
    if names is None:
        return []
    listed = list(names) if isinstance(names, list | tuple | set) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"{argument} takes names, as strings. To use an array, first add it to the data "
            "with .assign() or .assign_coords()."
        )
    return list(dict.fromkeys(listed))
