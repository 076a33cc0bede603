"""The fast form of a `Model` with a `Ridge` and `StreamMotion`: where to start one, and its fit.

With s along the ridge and d across it, its stars have the surface density and the mean motion

    ρ = exp(level + slope s + curvature s² − d² / 2σ²)        μ = μ₀ + s ∂μ/∂s

The curvature is bounded, so that a ridge is much longer than it is wide. Its crest may lie beyond
the field, in which case it is a slope.
"""

import math
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats, Ints
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.fit import comoving, motion_ratio
from gaiaphase.detect.likelihood.kernels.stars import below_edges
from gaiaphase.model import constants as c
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.gaussians import diagonal, inverse, student_weight, widened
from gaiaphase.model.shapes import Ridge
from gaiaphase.model.sky_grid import SkyGrid
from gaiaphase.model.terms import inside_cut
from gaiaphase.sky.frames import turned
from gaiaphase.sky.tiling import HALF_WIDTH_DEG


class RidgeParameters(NamedTuple):
    """The parameters of one ridge, in field units."""

    x: float
    y: float
    """The point of the crest where s = 0."""
    angle: float
    """Its direction, in radians from x towards y."""
    width: float
    pmra: float
    pmdec: float
    variance: float
    template: int
    level: float = 0.0
    slope: float = 0.0
    curvature: float = 0.0
    pmra_gradient: float = 0.0
    pmdec_gradient: float = 0.0
    sheet: float = 1.0
    core: float = 0.0
    """The richness of a clump that is fitted together with it."""

    @property
    def origin(self) -> Floats:
        return np.array([[self.x], [self.y]])

    @property
    def gradient(self) -> Floats:
        return np.array([[self.pmra_gradient], [self.pmdec_gradient]])

    def geometry(self, zoom: float = 1.0) -> dict[str, float]:
        """The parameters of `Ridge`, with lengths in degrees if the field's `zoom` is given."""
        place = {"x0": self.x * zoom, "y0": self.y * zoom, "width": self.width * zoom}
        along = {"slope": self.slope / zoom, "curvature": self.curvature / zoom**2}
        return place | along | {"position_angle": 90 - math.degrees(self.angle)}

    def frame(self, position: Floats) -> Floats:
        """s and d of (2, N) positions."""
        return turned(position - self.origin, np.array(-self.angle))

    def place(self, s: Floats, d: Floats) -> Floats:
        """The reverse."""
        return turned(np.array([s, d]), np.array(self.angle)) + self.origin

    def motion_at(self, position: Floats) -> Floats:
        """μ at (2, N) positions."""
        direction = np.array([math.cos(self.angle), math.sin(self.angle)])
        along = direction @ position - direction @ self.origin
        return np.asarray(np.array([[self.pmra], [self.pmdec]]) + self.gradient * along)

    def density(self, position: Floats) -> Floats:
        """ρ at (2, N) positions."""
        shape = Ridge().density(position[0], position[1], **self.geometry())
        return np.asarray(math.exp(self.level) * shape)

    def slopes(self, position: Floats) -> Floats:
        """φ = ∂ ln ρ / ∂θ at (2, N) positions.

        θ is the level, the slope, the curvature, a shift and a turn in units of σ, and ln σ.
        """
        s, d = self.frame(position)
        u = d / self.width
        return np.array([np.ones(len(s)), s, s * s, u, u * s, u * u])

    def stars(self, background: Background) -> Ints:
        """The stars whose motion a fit from this start may reach, anywhere along it."""
        drift = c.RIDGE_GRADIENT * background.field.scale.zoom / 2 + np.hypot(*self.gradient).item()
        return comoving(background, self.motion_at(self.origin), self.variance + drift**2 / 2)

    def moving(self, background: Background, stars: Ints) -> Floats:
        """u/b of some stars for a surface density of 1, without the template."""
        motion = self.motion_at(background.stars.position.take(stars, 1))
        return motion_ratio(background, stars, motion, self.variance)

    def ratio(self, background: Background, stars: Ints) -> Floats:
        """The same with the template."""
        return self.moving(background, stars) * background.templates.of(stars, self.template)


class RidgeFit(NamedTuple):
    """A ridge, and what it makes of the stars that it was fitted to."""

    ridge: RidgeParameters
    log_likelihood: float
    """Of the ridge with its sheet and its core."""
    stars: Ints
    odds: Floats
    """Of the ridge, against the background and the sheet."""

    def probability(self, background: Background) -> Floats:
        """The chance of each star of the field that it belongs to the ridge."""
        probability = np.zeros(len(background.odds))
        probability[self.stars] = self.odds / (1 + self.odds)
        return probability


def best_strip(background: Background, clump: Clump) -> RidgeParameters | None:
    """The strip near a clump in which its kind of star stands out most, leaving out its own core.

        z = 2 (√(T + ⅜) − √(E + ⅜))        T = Σ ln(1 + ratio × the clump's density at half light)

    This is a Radon transform, scored as in Anscombe 1948 with T in units of a typical star's
    weight. E is the whole field's T times the strip's share of the area.
    """
    moving = clump.pmra, clump.pmdec, clump.variance
    start = RidgeParameters(clump.x, clump.y, 0, 1, *moving, clump.template)
    grid, stars, step = background.field.grid, start.stars(background), c.MIN_RIDGE_WIDTH
    core, bins = min(2 * clump.radius, c.MIN_REACH), int(HALF_WIDTH_DEG / step)
    offset = background.stars.position.take(stars, 1) - clump.position
    weight = np.log1p(start.ratio(background, stars) * clump.central_density / 4)
    weight *= np.square(offset).sum(axis=0) > core**2
    cells = grid.covered_centres(every=3) - clump.position
    kept, beyond = weight > c.NEGLIGIBLE * weight.max(initial=0), np.hypot(*cells) > core
    if not (kept.any() and beyond.any()):
        return None
    weight = weight[kept] * weight[kept].sum() / (weight[kept] @ weight[kept])
    angles = np.arange(c.STRIP_ANGLES) * np.pi / c.STRIP_ANGLES
    normals = np.column_stack([-np.sin(angles), np.cos(angles)])
    seen, shares = (
        below_edges(np.ascontiguousarray(at), values, normals / step, 2 * bins + 2)
        for at, values in ((offset[:, kept], weight), (cells, beyond / beyond.sum()))
    )

    reach = min(int(clump.radius / step) + 1, bins // 3)
    middle = bins + np.arange(-reach, reach + 1)[:, None]
    half = 2 ** np.arange(int(np.log2(bins)) + 1)
    # The cells are too coarse for a thin strip, so its area is taken as a part of a wider one's.
    coarse = half.clip(int(3 * grid.step.max() / step) + 1, half.max())
    share = (shares[:, middle + coarse] - shares[:, middle - coarse]) * half / coarse
    total, mean = seen[:, middle + half] - seen[:, middle - half], share * weight.sum()
    score = 2 * (np.sqrt(total + 3 / 8) - np.sqrt(mean + 3 / 8)) / np.sqrt(1 - share.clip(0, 0.9))
    if score.max() < c.STRIP_SIGMA:
        return None
    angle, shift, size = best = np.unravel_index(score.argmax(), score.shape)
    area = max(share[best], c.NEGLIGIBLE) * grid.area() * beyond.mean()
    x, y = clump.position.ravel() + normals[angle] * (shift - reach) * step
    level = np.log(max((total - mean)[best], 1) / area) + 1 / 2
    return start._replace(
        x=x, y=y, angle=float(angles[angle]), width=float(half[size] * step * 2 / 3), level=level
    )


def fit_ridge(
    background: Background,
    ridge: RidgeParameters,
    stars: Ints,
    core: Floats | float = 0.0,
    fraction: float = 0.0,
) -> RidgeFit:
    """Climb ln L = Σ ln(1 + (ρ + η) ratio + λ core) − ∫ρ − η area − λ f, by Fisher scoring.

    `core` holds the stars' odds for a clump of richness 1, whose observed `fraction` is f. The
    gradient in the parameters θ of ρ is Σ p φ − ∫ρ φ, where p is a star's share in the ridge. The
    information is Σ p² φ φᵀ, which a tenth of ∫ρ φ φᵀ steadies.
    """
    field, area = background.field, background.field.grid.area()
    position, unexplained = field.stars.position.take(stars, 1), background.unexplained[stars]
    colours, own = background.templates.of(stars, ridge.template), np.zeros(len(stars)) + core
    best = RidgeFit(ridge, -np.inf, stars, own)
    for _ in range(c.MOST_STEPS):
        ratio = motion_ratio(background, stars, ridge.motion_at(position), ridge.variance) * colours
        if field.is_uneven:
            ratio /= max(float(ratio @ unexplained) / area, 1)  # Its mean should be 1.
        odds = np.array([ridge.density(position) * ratio, ridge.sheet * ratio, ridge.core * own])
        total, (points, expected) = 1 + odds.sum(axis=0), _lattice(field.grid, ridge)
        others = [ridge.sheet * area, ridge.core * fraction]
        value = np.log(total).sum() - expected.sum() - sum(others)
        if (gain := value - best.log_likelihood) > 0:
            best = RidgeFit(ridge, value, stars, odds[0] / (1 + odds[1]))
        if abs(gain) < c.TOLERANCE:
            break
        likely = np.flatnonzero((shares := odds / total)[0] > c.NEGLIGIBLE)
        p, slopes = shares[0, likely], ridge.slopes(points)
        scores = np.vstack([p * ridge.slopes(position[:, likely]), shares[1:, likely]])
        gradient = np.append(scores[:-2].sum(axis=1), shares[1:].sum(axis=1))
        gradient -= np.append(slopes @ expected, others)
        information = scores @ scores.T + c.DAMPING * np.eye(len(scores))
        information[:-2, :-2] += slopes * expected @ slopes.T / 10
        information[-2:, -2:] = (
            shares[1:] @ shares[1:].T + np.diag(others) / 10 + c.DAMPING * np.eye(2)
        )
        ridge = _spatial_step(_motion_step(ridge, field, stars[likely], p), gradient, information)
    return best


def _lattice(grid: SkyGrid, ridge: RidgeParameters) -> tuple[Floats, Floats]:
    """The points of a Fibonacci lattice on a ridge, and the observed stars of each."""
    corner, steps = np.sqrt(2) * HALF_WIDTH_DEG, np.arange(c.RIDGE_POINTS) + 0.5
    (middle,), (beside,) = ridge.frame(np.zeros((2, 1)))
    low, high = np.clip(
        [beside - corner, beside + corner], *c.RIDGE_REACH * ridge.width * np.array([-1, 1])
    )
    across = low + (high - low) * (steps * (np.sqrt(5) - 1) / 2 % 1)
    points = ridge.place(middle + corner * (2 * steps / len(steps) - 1), across)
    area = 2 * corner * (high - low) / len(steps)
    return points, ridge.density(points) * grid.covers(*points) * area


def _spatial_step(ridge: RidgeParameters, gradient: Floats, information: Floats) -> RidgeParameters:
    """One step, of at most 1 in any parameter. One that would leave its bounds is held there."""
    of_curvature, of_width = 2, 5
    shortest = max(c.RIDGE_RATIO * ridge.width, c.MIN_RIDGE_LENGTH)
    low, high = np.full(len(gradient), -np.inf), np.full(len(gradient), np.inf)
    low[of_curvature], high[of_curvature] = -0.5 / shortest**2 - ridge.curvature, -ridge.curvature
    low[of_width] = np.log(c.MIN_RIDGE_WIDTH / ridge.width)
    high[of_width] = np.log(HALF_WIDTH_DEG / ridge.width)
    step = np.linalg.solve(information, gradient)
    if (held := (step < low) | (step > high)).any():
        step, free = step.clip(low, high) * held, np.flatnonzero(~held)
        rest = (gradient - information @ step)[free]
        step[free] = np.linalg.solve(information[free][:, free], rest)
    step /= max(np.abs(step).max(), 1)
    level, slope, curvature, shift, turn, widen, sheet, core = step.clip(low, high).tolist()
    return ridge._replace(
        x=ridge.x - shift * ridge.width * math.sin(ridge.angle),
        y=ridge.y + shift * ridge.width * math.cos(ridge.angle),
        angle=ridge.angle + math.atan(turn * ridge.width),
        width=ridge.width * math.exp(widen),
        level=ridge.level + level,
        slope=ridge.slope + slope,
        curvature=ridge.curvature + curvature,
        sheet=ridge.sheet * math.exp(sheet),
        core=ridge.core * math.exp(core),
    )


def _motion_step(
    ridge: RidgeParameters, field: PreparedField, stars: Ints, p: Floats
) -> RidgeParameters:
    """A weighted regression of each motion on s, and a step of scoring for the variance."""
    position = field.stars.position[:, stars]
    (s, _), mean = ridge.frame(position), ridge.motion_at(position)
    offset = field.stars.motion[:, stars] - mean
    covariance = widened(field.stars.covariance[:, stars], 1, ridge.variance)
    precision = diagonal(inverse(covariance)[0])
    held = p * student_weight(covariance, offset) * precision
    pulls = held * offset - p * inside_cut(mean, covariance, field.max_pm)[1]
    of_1, of_s, of_ss, pull, turn = held.sum(1), held @ s, held @ s**2, pulls.sum(1), pulls @ s
    score, information = (held * offset**2 - p) * precision, p * precision**2
    stiffness, gradient = (c.RIDGE_GRADIENT * field.scale.zoom) ** -2, ridge.gradient.ravel()
    of_1, of_ss, turn = of_1 + c.DAMPING, of_ss + stiffness, turn - stiffness * gradient
    determinant, limit = of_1 * of_ss - of_s**2, c.BEYOND_CUT * field.max_pm
    motion = [ridge.pmra, ridge.pmdec] + (of_ss * pull - of_s * turn) / determinant
    gradient = gradient + (of_1 * turn - of_s * pull) / determinant
    variance = ridge.variance + score.sum() / (information.sum() + c.MAX_DISPERSION**-4)
    (pmra, pmdec), (pmra_gradient, pmdec_gradient) = motion.clip(-limit, limit), gradient
    return ridge._replace(
        pmra=pmra,
        pmdec=pmdec,
        pmra_gradient=pmra_gradient,
        pmdec_gradient=pmdec_gradient,
        variance=min(max(variance, 0), c.MAX_STREAM_DISPERSION**2),
    )
