"""The ``.spde`` accessor: the verbs and their documentation."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xspde.inference.general.terms import named_variables
from xspde.labels.families import verb_for
from xspde.models.base import Likelihood, Model
from xspde.models.likelihoods import Gaussian
from xspde.models.matern import Matern

if TYPE_CHECKING:
    import pandas as pd

    from xspde.geometry.mesh import Mesh
    from xspde.plot.methods import PlotMethods

Names = Hashable | Sequence[Hashable] | None
Coords = Mapping[str, Hashable] | None
Geometry = Literal["plane", "sphere"] | None

_METHODS = ("bayes", "ml", "mcmc")


@xr.register_dataset_accessor("spde")
@xr.register_dataarray_accessor("spde")
class SpdeAccessor:
    """Fit, predict, smooth and map random fields. Results are Datasets, lazy if the input is.

    Verbs that read positions take ``coords={"x": ..., "y": ..., "time": ...}`` to name them when
    detection fails, and ``geometry="plane"`` to treat longitude and latitude as Cartesian. A fit
    remembers both.
    """

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def __repr__(self) -> str:
        verbs = ", ".join(name for name in dir(self) if not name.startswith("_"))
        return f"<xspde accessor: {verbs}>"

    def fit(
        self,
        variables: Names = None,
        *,
        model: Model = Matern(),  # noqa: B008  (frozen)
        likelihood: Likelihood = Gaussian(),  # noqa: B008
        covariates: Names = None,
        pool: Names = None,
        mesh: "Mesh | None" = None,
        method: Literal["bayes", "ml", "mcmc"] = "bayes",
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Estimate a model's parameters for each variable and each slice. NaN is missing.

        Parameters
        ----------
        variables
            A name or a list of names. By default, every field that is not a covariate.
        model
            The latent field. It is fitted apart along each dimension that it does not span.
        likelihood
            How the observations depend on the field.
        covariates
            Names of variables or coordinates that enter the mean linearly.
        pool
            Dimensions whose slices are independent draws with the same parameters.
        mesh
            A `Mesh` to use in place of the one made from the data's positions.
        method
            ``"bayes"`` integrates over the parameters, ``"ml"`` maximises the likelihood, and
            ``"mcmc"`` samples the posterior.
        coords, geometry
            Overrides for the detection of positions and time.

        Returns
        -------
        xarray.Dataset
            Each parameter's posterior median, ``posterior``, ``quantiles``, ``log_evidence`` and
            ``status`` (0 is good), over ``variable`` and the remaining dimensions.
        """
        if method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
        if not isinstance(likelihood, Likelihood):
            raise TypeError(f"likelihood must be such as xspde.Gaussian(), not {likelihood!r}.")
        run = verb_for(Matern() if model is None else model, "fit")
        if isinstance(getattr(likelihood, "noise_sd", None), str) and not isinstance(
            model, Matern | None
        ):
            raise ValueError("Only Matern takes a noise sd for each observation. Give one number.")
        covariates = _name_list(covariates, "covariates")
        names = self._fields(variables, coords, geometry)
        if variables is None:
            inputs = [*covariates, *named_variables(model, likelihood)]
            names = [name for name in names if name not in inputs]
        result = run(
            self._dataset,
            names,
            model=Matern() if model is None else model,
            likelihood=likelihood,
            covariates=covariates,
            pool=_name_list(pool, "pool"),
            mesh=mesh,
            method=method,
            coords=coords,
            geometry=geometry,
        )
        return self._per_variable(result)

    def predict(
        self, fit: xr.Dataset, *, at: Any = None, coords: Coords = None, geometry: Geometry = None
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
        """
        data = self._dataset
        run, placement = _verb_of_fit(fit, "predict", coords, geometry)
        return run(data, fit, at=at, **placement)

    def sample(
        self,
        fit: xr.Dataset,
        n: int,
        *,
        at: Any = None,
        seed: int | None = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Draw ``n`` whole fields from the posterior, along the new dimension ``draw``.

        ``fit``, ``at``, ``coords`` and ``geometry`` are as in `predict`. The same ``seed`` gives
        the same draws, however the data are chunked.
        """
        if isinstance(n, xr.Dataset):
            raise TypeError("The fit comes first, and then the number of draws: sample(fit, n).")
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
            raise ValueError(f"n is the number of draws, a whole number from 1 up, not {n!r}.")
        run, placement = _verb_of_fit(fit, "sample", coords, geometry)
        return run(self._dataset, fit, int(n), at=at, seed=seed, **placement)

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
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 2:
            raise ValueError(f"n is the number of draws, a whole number from 2 up, not {n!r}.")
        run, placement = _verb_of_fit(fit, "predict_wind_speed", coords, geometry)
        return run(self._dataset, fit, u, v, int(n), at=at, seed=seed, **placement)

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
            By default, one observation is left out at a time. A number leaves out each of that
            many compact regions in turn. The name of a numeric variable leaves out each of its
            values in turn, and never the places where it is NaN.
        level
            The probability of the intervals whose coverage is counted.

        Returns
        -------
        xarray.Dataset
            ``rmse``, ``crps`` and ``coverage`` for each variable and slice; and ``name`` and
            ``name_sd``, the held-out prediction of each observation, with its noise.
        """
        run, placement = _verb_of_fit(fit, "cross_validate", coords, geometry)
        result = run(self._dataset, fit, blocks=blocks, level=level, **placement)
        return self._per_variable(result)

    def exceedance(
        self,
        fit: xr.Dataset,
        threshold: float,
        *,
        at: Any = None,
        below: bool = False,
        joint: float | None = None,
        seed: int | None = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Give ``name_probability``, that the field which `predict` gives is above ``threshold``.

        Parameters
        ----------
        fit, at, coords, geometry
            As in `predict`.
        threshold
            A number, in the units of the prediction.
        below
            Ask instead where the field is below the threshold.
        joint
            A probability, up to 0.999. It adds ``name_region``, which is 1 on the largest region
            where the field exceeds the threshold at every point at once with that probability.
        seed
            For the posterior draws from which the region is found.
        """
        run, placement = _verb_of_fit(fit, "exceedance", coords, geometry)
        options = {"at": at, "below": below, "joint": joint, "seed": seed}
        return run(self._dataset, fit, threshold, **options, **placement)

    def simulate(
        self,
        model: Model,
        *,
        seed: int | None = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Draw from ``model``, whose parameters must be numbers, on this object's coordinates.

        Each field is replaced by an independent draw. A Dataset of coordinates alone gives one
        variable, ``field``. The same ``seed`` gives the same draw.
        """
        run = verb_for(model, "simulate")
        return run(self._dataset, model, seed=seed, coords=coords, geometry=geometry)

    def smooth(
        self,
        variables: Names = None,
        *,
        model: Model | None = None,
        fit: xr.Dataset | None = None,
        times: Any = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """Denoise a record and fill its gaps from all its steps: ``name`` and ``name_sd``.

        Parameters
        ----------
        variables
            A name or a list of names. By default every field, or those of ``fit``.
        model
            A model that spans time, to be fitted first. By default, one that suits the data.
        fit
            A fit of such a model, in place of ``model``.
        times
            The times of the result, which may fall between or beyond those of the data.
        coords, geometry
            Overrides for the detection of positions and time.
        """
        return self._along_time("smooth", variables, model, fit, times, coords, geometry)

    def filter(
        self,
        variables: Names = None,
        *,
        model: Model | None = None,
        fit: xr.Dataset | None = None,
        times: Any = None,
        coords: Coords = None,
        geometry: Geometry = None,
    ) -> xr.Dataset:
        """As `smooth`, but the estimate at each time uses only the steps up to that time."""
        return self._along_time("filter", variables, model, fit, times, coords, geometry)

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

    @property
    def plot(self) -> "PlotMethods":
        """Maps of fields and plots of fits. Call it for a map, or use one of its methods."""
        from xspde.plot.methods import PlotMethods

        return PlotMethods(self._obj)

    @property
    def _dataset(self) -> xr.Dataset:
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

    def _fields(self, variables: Names, coords: Coords, geometry: Geometry) -> list[Hashable]:
        from xspde.labels.fields import field_names

        if isinstance(variables, Model):
            raise TypeError("The first argument names variables. Pass the model as model=...")
        if isinstance(variables, xr.Dataset | xr.DataArray):
            raise TypeError("The first argument takes names, such as 'u10'. Pass a fit as fit=...")
        return field_names(self._dataset, variables, coords, geometry)

    def _along_time(
        self,
        verb: str,
        variables: Names,
        model: Model | None,
        fit: xr.Dataset | None,
        times: Any,
        coords: Coords,
        geometry: Geometry,
    ) -> xr.Dataset:
        from xspde.labels.matching import fitted_names

        if fit is None:
            run, placement = verb_for(model, verb), {"coords": coords, "geometry": geometry}
        elif model is not None:
            raise ValueError("Give model= or fit=, not both: a fit remembers its model.")
        else:
            run, placement = _verb_of_fit(fit, verb, coords, geometry)
            if variables is None:
                variables = fitted_names(self._dataset, fit)
        names = self._fields(variables, **placement)  # type: ignore[arg-type]
        return run(self._dataset, names, model=model, fit=fit, times=times, **placement)


def _verb_of_fit(
    fit: xr.Dataset, verb: str, coords: Coords, geometry: Geometry
) -> tuple[Any, dict[str, Any]]:
    from xspde.labels.fit_format import read_recipe

    recipe = read_recipe(fit)
    placement = dict(zip(("coords", "geometry"), recipe.placement(coords, geometry), strict=True))
    return verb_for(recipe.model, verb), placement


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
