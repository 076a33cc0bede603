"""Where an object's stars lie on the sky.

x points east and y north at the centre of the field, and position angles are in degrees from y
towards x. The shapes work in any unit of length, and their arguments broadcast.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.model import constants as c
from gaiaphase.model.sky_grid import SkyGrid

Value: TypeAlias = float | Floats
"""A parameter: one number, or a column of shape (K, 1) that holds K values to try at once."""


class Shape(ABC):
    """A surface density on the sky. To add one, write `density`."""

    @abstractmethod
    def density(self, x: Floats, y: Floats, *args: Any, **parameters: Any) -> Floats:
        """Stars per unit of area for a richness of 1. Name each parameter in the signature.

        A bounded shape integrates to one, so that the richness is its number of stars. An unbounded
        one is 1 at its origin, so that the richness is the surface density there.
        """

    def observed(self, grid: SkyGrid, **parameters: Value) -> Floats:
        """f: the integral of `density` over what the input covers, with a last axis of length 1.

        This sums over the cells of the grid, so a shape with finer detail should replace it.
        """
        x, y = grid.covered_centres()
        return np.asarray(
            self.density(x, y, **parameters).sum(-1, keepdims=True) * grid.step.prod()
        )


class Plummer(Shape):
    """The profile of Plummer 1911, made elliptical as in Martin et al. 2008.

        u(x, y) = 1 / (π a b (1 + r²)²)        r² = (along / a)² + (across / b)²

    a is `r_half`, the semi-major axis of the half-light ellipse, and b = a (1 − `ellipticity`). For
    another elliptical profile, replace `profile` in a subclass.
    """

    def profile(self, square: Floats) -> Floats:
        """π a b u, as a function of r²."""
        return np.asarray(1 / (1 + square) ** 2)

    def density(
        self,
        x: Floats,
        y: Floats,
        x0: Value,
        y0: Value,
        r_half: Value,
        ellipticity: Value = 0.0,
        position_angle: Value = 0.0,
    ) -> Floats:
        along, across = along_and_across(x - x0, y - y0, position_angle)
        minor = r_half * (1 - ellipticity)
        square = (along / r_half) ** 2 + (across / minor) ** 2
        return np.asarray(self.profile(square) / (np.pi * r_half * minor))

    def points(
        self,
        count: int,
        x0: Value,
        y0: Value,
        r_half: Value,
        ellipticity: Value = 0.0,
        position_angle: Value = 0.0,
    ) -> tuple[Floats, Floats]:
        """x and y of points that each stand for an equal share of a Plummer profile."""
        along, across = unit_plummer(count)
        along, across = along * r_half, across * r_half * (1 - ellipticity)
        x, y = along_and_across(along, across, position_angle)
        return x + x0, y + y0

    def observed(self, grid: SkyGrid, **parameters: Value) -> Floats:
        square = np.square(unit_plummer(c.MANY_POINTS)).sum(axis=0)
        weights = self.profile(square) / Plummer.profile(self, square)
        covered = grid.covers(*self.points(c.MANY_POINTS, **parameters))
        return np.asarray((covered * weights).sum(axis=-1, keepdims=True) / weights.sum())


class Ridge(Shape):
    """A straight Gaussian ridge, such as a piece of a stream. With s along it and d across it,

    u = exp(`slope` s + `curvature` s² − d² / 2 `width`²)
    """

    def density(
        self,
        x: Floats,
        y: Floats,
        x0: Value,
        y0: Value,
        position_angle: Value,
        width: Value,
        slope: Value = 0.0,
        curvature: Value = 0.0,
    ) -> Floats:
        along, across = along_and_across(x - x0, y - y0, position_angle)
        exponent = along * (slope + curvature * along) - (across / width) ** 2 / 2
        return np.asarray(np.exp(np.clip(exponent, -50, 30)))


class Slope(Shape):
    """A density that rises by e in each `scale_length` along a direction, as towards the disc."""

    def density(self, x: Floats, y: Floats, position_angle: Value, scale_length: Value) -> Floats:
        return np.asarray(np.exp(along_and_across(x, y, position_angle)[0] / scale_length))


class Step(Shape):
    """A density of 1 beyond an `edge` along a direction and 0 before it, as where a survey ends."""

    def density(self, x: Floats, y: Floats, position_angle: Value, edge: Value) -> Floats:
        return np.asarray(along_and_across(x, y, position_angle)[0] > edge, dtype=np.float64)


def along_and_across(x: Value, y: Value, position_angle: Value) -> tuple[Floats, Floats]:
    """The components of offsets along a direction and across it. This is its own inverse."""
    sin, cos = np.sin(np.radians(position_angle)), np.cos(np.radians(position_angle))
    return np.asarray(x * sin + y * cos), np.asarray(x * cos - y * sin)


@cache
def unit_plummer(count: int) -> Floats:
    """(2, count): a spiral (Vogel 1979) on the round profile of a = 1, and its mirror image.

    That profile has the share r² / (1 + r²) of its stars within r.
    """
    enclosed = (np.arange(count // 2) + 0.5) / (count // 2)
    turn = np.arange(count // 2) * np.pi * (3 - np.sqrt(5)) / 2
    half = np.sqrt(enclosed / (1 - enclosed)) * [np.cos(turn), np.sin(turn)]
    return np.hstack([half, -half])
