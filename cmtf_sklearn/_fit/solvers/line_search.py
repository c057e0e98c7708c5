"""Line searches.

`more_thuente` is the method of J. J. More and D. J. Thuente, "Line search
algorithms with guaranteed sufficient decrease" (1994). SciPy's is private.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from .point import Evaluator, Point

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 20


class _Trial(NamedTuple):
    step: float
    value: float
    slope: float

    def tilted(self, rate: float) -> "_Trial":
        return _Trial(self.step, self.value - rate * self.step, self.slope - rate)


def more_thuente(
    evaluate: Evaluator, start: Point, direction: Array, step: float, flatness: float
) -> tuple[Point, float] | None:
    """Find a step that meets the strong Wolfe conditions, trying `step` first.

    The slope there is at most `flatness` times the slope at the start. Failing
    that, return the lowest point seen, or None if none was lower than the start.
    """
    slope = float(np.vdot(start.gradient, direction))
    if not slope < 0:
        return None
    rate = SUFFICIENT_DECREASE * slope
    low = high = _Trial(0.0, start.value, slope)
    best, bracketed, tilt = (start, 0.0), False, rate
    widths = [math.inf, math.inf]
    for _ in range(MAX_TRIALS):
        point = evaluate(start.x + (direction if step == 1 else step * direction))
        if not math.isfinite(point.value):
            step = low.step + (step - low.step) / 10
            continue
        trial = _Trial(step, point.value, float(np.vdot(point.gradient, direction)))
        if trial.value <= start.value + rate * step:
            if abs(trial.slope) <= -flatness * slope:
                return point, step
            if trial.slope >= 0:
                tilt = 0.0  # from here on, work on the function itself
        if point.value < best[0].value:
            best = point, step

        a, t, b = (each.tilted(tilt) for each in (low, trial, high))
        step = _next_step(a, t, b, bracketed)
        if t.value > a.value:
            high, bracketed = trial, True
        elif t.slope * a.slope < 0:
            low, high, bracketed = trial, low, True
        else:
            low = trial
        if bracketed:
            width = abs(high.step - low.step)
            if width * -slope <= evaluate.objective.precision * start.value:
                break  # nothing but rounding is left to gain
            inside = min(low.step, high.step) < step < max(low.step, high.step)
            if not inside or width >= 0.66 * widths[-2]:
                step = (low.step + high.step) / 2
            widths.append(width)
    return best if best[1] else None


def _next_step(low: _Trial, trial: _Trial, high: _Trial, bracketed: bool) -> float:
    """Choose the next trial step, by the four cases of the method."""
    span = trial.step - low.step
    cubic = _cubic_minimum(low, trial)

    def distance(step: float) -> float:
        return abs(step - trial.step)

    if trial.value > low.value:
        bend = trial.value - low.value - low.slope * span
        parabola = low.step - low.slope * span**2 / (2 * bend) if bend else low.step
        if cubic is None:
            return parabola
        nearer = abs(cubic - low.step) < abs(parabola - low.step)
        return cubic if nearer else (cubic + parabola) / 2

    farthest = high.step if bracketed else trial.step + 4 * span
    if trial.slope * low.slope >= 0 and abs(trial.slope) >= abs(low.slope):
        return (_cubic_minimum(trial, high) if bracketed else None) or farthest

    secant = low.step + span * low.slope / (low.slope - trial.slope)
    if trial.slope * low.slope < 0:
        return max(cubic or secant, secant, key=distance)

    if cubic is None or (cubic - trial.step) * span <= 0:
        cubic = farthest
    if bracketed:
        limit = trial.step + 0.66 * (high.step - trial.step)
        return min(cubic, secant, limit, key=distance)
    return min(max(cubic, secant, trial.step + 1.1 * span), farthest)


def _cubic_minimum(a: _Trial, b: _Trial) -> float | None:
    """Return where the cubic through two trials is least, if it has a minimum."""
    span = b.step - a.step
    if span == 0:
        return None
    mixed = a.slope + b.slope - 3 * (b.value - a.value) / span
    discriminant = mixed * mixed - a.slope * b.slope
    if not 0 <= discriminant < math.inf:
        return None
    root = math.copysign(math.sqrt(discriminant), span)
    denominator = b.slope - a.slope + 2 * root
    return (
        b.step - span * (b.slope + root - mixed) / denominator if denominator else None
    )


def projected_search(
    evaluate: Evaluator, start: Point, direction: Array
) -> Point | None:
    """Shorten a step until its projection lowers the objective enough."""
    step = 1.0
    for _ in range(MAX_TRIALS):
        x = evaluate.objective.project(start.x + step * direction)
        expected = float(np.vdot(start.gradient, x - start.x))
        if expected < 0:
            point = evaluate(x)
            if point.value <= start.value + SUFFICIENT_DECREASE * expected:
                return point
        step *= 0.35
    return None
