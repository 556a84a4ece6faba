"""The surface that a space is drawn on: a projected map, or plain axes off the Earth."""

import functools
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from cartopy.mpl.ticker import LatitudeLocator, LongitudeLocator
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator

from xspde._types import Array
from xspde.geometry.axes import longitude_axis
from xspde.geometry.sites import EARTH_RADIUS_KM, embed, lon_lat
from xspde.labels import conventions as cf
from xspde.labels.space import Space
from xspde.plot.coastlines import coastlines
from xspde.plot.text import with_units

_ALL_AROUND_DEGREES = 300  # A domain wider than this is drawn as a whole circle of longitude.
_MARGIN = 0.05
_LONGEST_SHORE_STEP_KM = 300


class Canvas:
    """Places are true longitude and latitude on a map, and the file's coordinates otherwise."""

    def __init__(self, space: Space, projection: Any = None, ax: Any = None) -> None:
        self.space = space
        true = space.lon_lat()
        if projection is not None and not isinstance(projection, ccrs.Projection):
            raise TypeError(
                "projection= takes a cartopy projection, such as cartopy.crs.Robinson(), "
                f"not {projection!r}."
            )
        if ax is not None and projection not in (None, getattr(ax, "projection", None)):
            raise ValueError("ax= already has its projection: leave out projection=.")
        if true is None and (projection is not None or isinstance(ax, GeoAxes)):
            raise ValueError(
                f"{cf.listed(space.names)} do not say where on the Earth the data are, so they go "
                "on plain axes. For a map, keep the grid mapping or the longitude and latitude."
            )
        if true is not None and ax is not None and not isinstance(ax, GeoAxes):
            raise TypeError(
                "ax= needs a map projection: make it with "
                "plt.subplots(subplot_kw={'projection': cartopy.crs.PlateCarree()})."
            )
        self.places = space.native.points() if true is None else true
        self.projection = None
        self.is_global = False
        self.coast = functools.lru_cache(maxsize=2)(self._coast)
        if true is not None:
            default, self.is_global = default_projection(space, true)
            self.projection = default if ax is None else ax.projection
            self.projection = self.projection if projection is None else projection
        self.xy = self.project(self.places)
        if np.isnan(self.xy).all():
            raise ValueError("None of the data is visible in this projection: choose another.")

    def project(self, places: Array) -> Array:
        """Axes coordinates of ``(n, 2)`` places; NaN where the projection has none."""
        if self.projection is None:
            return places
        wrapped = np.column_stack([_wrapped(places[:, 0]), places[:, 1]])
        return _transformed(self.projection, ccrs.Geodetic(), wrapped)

    def unproject(self, xy: Array) -> Array:
        if self.projection is None:
            return xy
        return _transformed(ccrs.Geodetic(), self.projection, xy)

    def torn(self, starts: Array, ends: Array) -> Array:
        """Which short segments between places the map's edge cuts: their midpoints go astray."""
        if self.projection is None:
            return np.zeros(len(starts), dtype=bool)
        a, b = self.project(starts), self.project(ends)
        middle = self.project(lon_lat(embed(starts, "sphere") + embed(ends, "sphere")))
        length = np.hypot(*(a - b).T)
        is_short = length < 1e-3 * np.ptp(self.projection.x_limits)
        return ~(is_short | (np.hypot(*(middle - (a + b) / 2).T) <= 0.3 * length))

    def view(self, xy: Array, margin: float = _MARGIN) -> Array:
        """The ``[[left, bottom], [right, top]]`` that shows these axes coordinates."""
        if self.projection is not None:
            limits = np.transpose([self.projection.x_limits, self.projection.y_limits])
            if self.is_global:
                return limits
        low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
        span = high - low
        pad = np.full(2, margin * span.max())
        if margin and self.projection is not None:  # A transect or a lone station needs a setting.
            pad = np.maximum(pad, (0.2 * span.max() - span) / 2)
            pad = pad if span.any() else 0.01 * np.ptp(limits, axis=0)
        elif margin:
            pad = margin * np.where(span > 0, span, span.max() or 1.0)
        view = np.array([low - pad, high + pad])
        return view if self.projection is None else view.clip(*limits)

    def aspect(self, view: Array) -> float:
        """The height of a panel over its width."""
        width, height = np.ptp(view, axis=0)
        is_to_scale = self.projection is not None or 0.1 < height / width < 10
        return height / width if is_to_scale and self.space.pair.y is not None else 0.55

    def frame(self, ax: Any, view: Array) -> None:
        """Set the view, unless the user has set one."""
        if ax.get_autoscalex_on():
            ax.set_xlim(view[:, 0])
        if ax.get_autoscaley_on() and self.space.pair.y is not None:
            ax.set_ylim(view[:, 1])

    def decorate(self, ax: Any, left: bool = True, bottom: bool = True) -> None:
        """Add coastlines and a graticule, or axis labels, with text on the sides named."""
        view = np.transpose([ax.get_xlim(), ax.get_ylim()])
        if self.projection is None:
            setters = ((ax.set_xlabel, bottom), (ax.set_ylabel, left))
            for name, (set_label, wanted) in zip(self.space.pair.names, setters, strict=False):
                if wanted:
                    set_label(with_units(name, cf.text(self.space.variables[name], "units")))
            ax.tick_params(labelleft=left, labelbottom=bottom)
            width, height = np.ptp(view, axis=0)
            if self.space.pair.y is not None and self.aspect(view) == height / width:
                ax.set_aspect("equal")
            return
        ax.add_line(_Coastlines(self, ax))
        self._add_graticule(ax, view, left, bottom)

    def _add_graticule(self, ax: Any, view: Array, left: bool, bottom: bool) -> None:
        poles = self.project(np.array([[0.0, 90.0], [0.0, -90.0]]))
        inset = 0.1 * np.ptp(view, axis=0)
        is_polar = ((poles > view[0] + inset) & (poles < view[1] - inset)).all(axis=1).any()
        is_cap = bool(is_polar) and not self.is_global
        sides = {"left": "x" if is_cap else "y"} if left else {}
        graticule = ax.gridlines(
            draw_labels=(sides | {"bottom": "x"} if bottom else sides) or False,
            x_inline=False,
            y_inline=is_cap,
            rotate_labels=False,
            ypadding=12 if self.is_global else 5,  # The globe's edge slants towards its labels.
            color="0.4",
            linewidth=0.4,
            alpha=0.5,
            xlabel_style={"size": "small"},
            ylabel_style={"size": "small"},
        )
        graticule.geo_labels = left
        # Fewer lines than cartopy's default, whose labels collide on small panels.
        inches = ax.get_position().size * ax.figure.bbox.size / ax.figure.dpi
        columns, rows = np.clip(1.5 * inches, 3, 7).astype(int)
        graticule.xlocator = LongitudeLocator(nbins=12 if is_cap else columns)
        graticule.ylocator = LatitudeLocator(nbins=rows)
        seen = self._seen(view)
        if not is_polar and len(seen):
            west, east = longitude_axis(seen[:, 0]).values[[0, -1]]
            if west < 180 < east < west + 200:  # cartopy would space them for the whole globe.
                ticks = LongitudeLocator(nbins=columns).tick_values(west, east)
                graticule.xlocator = FixedLocator(np.sort(_wrapped(ticks)).tolist())

    def _seen(self, view: Array) -> Array:
        """A lattice of the places that are in view."""
        lattice = np.stack(np.meshgrid(*np.linspace(view[0], view[1], 9).T), axis=-1).reshape(-1, 2)
        places = self.unproject(lattice)
        return places[~np.isnan(places).any(axis=1)]

    def _coast(self, xlim: tuple[float, float], ylim: tuple[float, float]) -> Array:
        """The coastlines of a view, in axes coordinates."""
        seen = embed(self._seen(np.transpose([xlim, ylim])), "sphere")
        span_km = float(np.linalg.norm(np.ptp(seen, axis=0))) if len(seen) else np.inf
        places = coastlines(span_km)
        if span_km < EARTH_RADIUS_KM:  # Projecting the far side of the Earth would be wasted.
            near = np.linalg.norm(embed(places, "sphere") - seen.mean(axis=0), axis=1)
            near = near < span_km + _LONGEST_SHORE_STEP_KM
            places = np.where(near[:, None], places, np.nan)[near | np.roll(near, 1)]
        cuts = np.flatnonzero(self.torn(places[:-1], places[1:])) + 1
        return np.insert(self.project(places), cuts, np.nan, 0)


class _Coastlines(Line2D):
    """Coastlines that follow the view, so that a user who zooms in gets their detail."""

    def __init__(self, canvas: Canvas, ax: Any) -> None:
        self._canvas, self._view = canvas, (ax.get_xlim(), ax.get_ylim())
        x, y = canvas.coast(*self._view).T
        halo = [withStroke(linewidth=2.0, foreground="white", alpha=0.65)]  # For dark colours.
        super().__init__(
            x, y, color="black", linewidth=0.7, path_effects=halo, zorder=3, label="_coastlines"
        )

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        if (view := (ax.get_xlim(), ax.get_ylim())) != self._view:
            self._view = view
            self.set_data(*self._canvas.coast(*view).T)
        super().draw(renderer)


def _wrapped(longitudes: Array) -> Array:
    return longitudes - 360 * np.round(longitudes / 360)


def _transformed(target: Any, source: Any, points: Array) -> Array:
    result = np.full(points.shape, np.nan)
    known = np.isfinite(points).all(axis=1)
    if known.any():
        result[known] = target.transform_points(source, *points[known].T)[:, :2]
    return np.where(np.isfinite(result).all(axis=1, keepdims=True), result, np.nan)


def default_projection(space: Space, true: Array) -> tuple[Any, bool]:
    """A projection that suits the domain, and whether the domain is the globe."""
    known = true[~np.isnan(true).any(axis=1)]
    longitudes = longitude_axis(np.unique(known[:, 0]))
    west, east = longitudes.values[[0, -1]]
    south, north = known[:, 1].min(), known[:, 1].max()
    all_around = longitudes.periodic or east - west > _ALL_AROUND_DEGREES
    middle = ((west + east) / 2 + 180) % 360 - 180
    if all_around and south < -50 and north > 50:
        return ccrs.Robinson(), True
    if space.crs is not None and len(known) == len(true) and (own := _own_projection(space)):
        return own, False
    if all_around and south >= 0 and north > 70:
        return ccrs.NorthPolarStereo(), False
    if all_around and north <= 0 and south < -70:
        return ccrs.SouthPolarStereo(), False
    if all_around:
        return ccrs.PlateCarree(180 if known[:, 0].max() > 200 else 0), False
    is_box = space.frame == "geographic" and (space.native.rectilinear or len(space.dims) < 2)
    if is_box and max(-south, north) <= 72 and east - west <= 150:
        return ccrs.Mercator(middle), False
    directions = embed(known, "sphere") / EARTH_RADIUS_KM
    centre = embed(np.array([middle, (south + north) / 2]), "sphere") / EARTH_RADIUS_KM
    if (directions @ centre).min() > np.cos(np.radians(60)):
        return ccrs.Stereographic((south + north) / 2, middle), False
    return ccrs.PlateCarree(middle), False


def _own_projection(space: Space) -> Any:
    """The grid's own projection, in which it stands upright, for the usual grid mappings."""
    stated = space.crs.to_cf()
    kind = stated.get("grid_mapping_name")
    if kind == "rotated_latitude_longitude":
        longitudes = longitude_axis(space.native.x[~np.isnan(space.native.x)]).values
        middle = (longitudes[0] + longitudes[-1]) / 2 - stated.get("north_pole_grid_longitude", 0)
        return ccrs.RotatedPole(
            stated["grid_north_pole_longitude"], stated["grid_north_pole_latitude"], -middle
        )
    if kind == "lambert_conformal_conic":
        parallels = np.atleast_1d(stated["standard_parallel"])
        return ccrs.LambertConformal(
            stated["longitude_of_central_meridian"],
            parallels.mean(),
            standard_parallels=tuple(parallels),
            cutoff=-30 * np.sign(parallels.mean()),
        )
    if kind == "stereographic":
        return ccrs.Stereographic(
            stated["latitude_of_projection_origin"], stated["longitude_of_projection_origin"]
        )
    if kind == "polar_stereographic":
        pole = stated.get("latitude_of_projection_origin", stated.get("standard_parallel"))
        polar = ccrs.NorthPolarStereo if pole > 0 else ccrs.SouthPolarStereo
        return polar(stated["straight_vertical_longitude_from_pole"])
    return None
