"""A polynomial that never rises: a convex set known only by its separation oracle."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import BLUE, GREY, ORANGE, Example, band, convergence, pooled
from numpy.polynomial import chebyshev
from statsmodels.datasets import statecrime

import pymc_lift

DEGREE = 5
DERIVATIVE = chebyshev.chebder(np.eye(DEGREE + 1))


def separate(coefficients):
    """Return None if the polynomial never rises on [-1, 1], and otherwise a cut."""
    slope = DERIVATIVE @ coefficients
    # The slope is largest at an end, or where its own derivative is zero.
    turns = chebyshev.chebroots(chebyshev.chebder(slope)).real.clip(-1, 1)
    normals = chebyshev.chebvander([-1, 1, *turns], DEGREE - 1) @ DERIVATIVE
    normal = normals[np.argmax(normals @ coefficients)]
    # The slope at that point is linear in the coefficients, and at most 0 all over the set.
    return (normal, 0.0) if normal @ coefficients > 0 else None


example = Example(__doc__, tune=500)
data = statecrime.load_pandas().data
schooling, poverty = data["hs_grad"].to_numpy(), data["poverty"].to_numpy()
centre, radius = (schooling.max() + schooling.min()) / 2, np.ptp(schooling) / 2

with pm.Model():
    coefficients = pm.Normal("coefficients", 0, [30] + [5] * DEGREE)
    mean = chebyshev.chebvander((schooling - centre) / radius, DEGREE) @ coefficients
    pm.Normal("poverty", mean, pm.HalfNormal("sigma", 5), observed=poverty)
    free = pymc_lift.sample(**example.settings)
    pymc_lift.add_term("falling", pymc_lift.convex.CustomSet(separate), coefficients)
    falling = pymc_lift.sample(**example.settings, cores=1)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6))
grid = np.linspace(-1, 1, 200)
left.plot(schooling, poverty, ".", color=GREY, label="state")
for label, result, color in [("unconstrained", free, ORANGE), ("never rising", falling, BLUE)]:
    draws = pooled(result, "coefficients")
    inside = sum(separate(draw) is None for draw in draws)
    print(f"{label}: {convergence(result)}; {inside} draws are in the set")
    band(left, centre + radius * grid, chebyshev.chebval(grid, draws.T), color, label)
    slopes = chebyshev.chebval(grid, DERIVATIVE @ draws.T) / radius
    band(right, centre + radius * grid, slopes, color)
left.set(title="Medians and 90% intervals", ylabel="people below the poverty line (%)")
right.set(title="Slopes", ylabel="slope (points of poverty per point)")
right.axhline(0, color="black", linewidth=0.6)
for axis in (left, right):
    axis.set_xlabel("high-school graduates (%)")
left.legend(loc="upper right")
example.save(figure, "separation_oracle")
