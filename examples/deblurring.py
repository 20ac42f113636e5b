"""Total-variation deblurring of a photograph, with a map of the uncertainty."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import BLUE, GREY, ORANGE, Example, band, convergence, pooled
from scipy.ndimage import gaussian_filter1d
from sklearn.datasets import load_sample_image

import pymc_lift

NOISE, WEIGHT = 0.02, 12.0

example = Example(__doc__, draws=500, tune=500)
side = 16 if example.quick else 32
tower = load_sample_image("china.jpg")[30:286, 60:316].mean(axis=2) / 255
truth = tower.reshape(side, -1, side, len(tower) // side).mean(axis=(1, 3))

# The photograph is real. Its blur and noise are simulated, so that we know the answer.
blur = gaussian_filter1d(np.eye(side), sigma=1.0, axis=0, truncate=2.0)
blurred = np.random.default_rng(0).normal(blur @ truth @ blur.T, NOISE)

with pm.Model():
    image = pm.Uniform("image", 0, 1, shape=truth.shape)
    pymc_lift.penalties.total_variation("variation", image, WEIGHT)
    pm.Normal("blurred", blur @ image @ blur.T, NOISE, observed=blurred)
    result = pymc_lift.sample(**example.settings, compute_convergence_checks=False)

draws = pooled(result, "image")
images = {"Original": truth, "Blurred and noisy": blurred, "Posterior mean": draws.mean(axis=0)}
low, high = np.quantile(draws, [0.05, 0.95], axis=0)
print(convergence(result))
for title in list(images)[1:]:
    print(f"{title}: RMSE {np.sqrt(np.mean((images[title] - truth) ** 2)):.3f}")
print(f"90% intervals cover {np.mean((low <= truth) & (truth <= high)):.0%} of the pixels")

figure = plt.figure(figsize=(10, 4.9))
above, below = figure.subfigures(2, height_ratios=(1.15, 1))
axes, profile, row = above.subplots(1, 4, sharey=True), below.subplots(), side // 2
for axis, (title, values) in zip(axes[:3], images.items(), strict=True):
    shades = axis.imshow(values, cmap="gray", vmin=0, vmax=1)
    axis.set(title=title, xlabel="column (pixels)")
above.colorbar(shades, ax=axes[2], label="brightness", shrink=0.7)
above.colorbar(axes[3].imshow(draws.std(axis=0), cmap="cividis"), label="brightness", shrink=0.7)
axes[3].set(title="Posterior standard deviation", xlabel="column (pixels)")
axes[0].set_ylabel("row (pixels)")
axes[0].axhline(row, color=ORANGE, linewidth=1, linestyle="--")
profile.plot(truth[row], color=ORANGE, linestyle="--", label="original")
profile.plot(blurred[row], ".", color=GREY, label="blurred and noisy")
band(profile, np.arange(side), draws[:, row], BLUE, "posterior median and 90% interval")
profile.set(title=f"Along row {row}", xlabel="column (pixels)", ylabel="brightness")
profile.legend(loc="upper center")
example.save(figure, "deblurring")
