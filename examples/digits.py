"""
The lower half of a digit from its upper half
=============================================

Each of 150 handwritten digits has 32 pixels above and 32 below (Alpaydin and Kaynak 1998, as
scikit-learn ships them). Some pixels are always blank. ``ShrinkageRegressor`` predicts the lower
half without tuning, and its joint distribution draws whole halves, with strokes that hang together.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from example_data import save
from sklearn.cross_decomposition import PLSRegression
from sklearn.datasets import load_digits
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import MultiTaskLassoCV, RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, train_test_split

from skmv import ConformalRegressor, ShrinkageRegressor

upper, lower = np.hsplit(load_digits().data, 2)
X, new_X, y, new_y = train_test_split(upper, lower, train_size=150, random_state=0)
model = ShrinkageRegressor().fit(X, y)

# %%
# It keeps up with three peers, each of which searches for its own penalty or rank.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # of the blank pixels
    fits = {
        "ShrinkageRegressor": model,
        "RidgeCV": RidgeCV(np.logspace(-2, 5, 30)).fit(X, y),
        "PLS": GridSearchCV(PLSRegression(), {"n_components": range(1, 13)}).fit(X, y),
        "MultiTaskLassoCV": MultiTaskLassoCV().fit(X, y),
    }
for name, fit in fits.items():
    score = r2_score(new_y, fit.predict(new_X), multioutput="variance_weighted")
    print(f"{name:<20} R² on new digits {score:.2f}")

# %%
# Pixels are far from normal, so the size of a region comes from held-out errors. The same
# calibration wraps a forest.
forest = ConformalRegressor(ExtraTreesRegressor(50, random_state=0)).fit(X, y)
for name, fit in {"ShrinkageRegressor": model, "A conformal forest": forest}.items():
    covered = fit.predict_region(new_X, 0.9).contains(new_y).mean()
    print(f"{name}: 90% regions cover {covered:.0%}")

# %%
draws = model.sample_y(new_X[:6], 3, random_state=0)
halves = {"True": new_y[:6], "Predicted": model.predict(new_X[:6])}
halves |= {f"Draw {i + 1}": draws[:, :, i] for i in range(3)}
_, axes = plt.subplots(len(halves), 6, figsize=(6.5, 5.5), layout="constrained")
for row, (name, half) in zip(axes, halves.items(), strict=True):
    for ax, image in zip(row, np.hstack([new_X[:6], half]), strict=True):
        ax.imshow(image.reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
        ax.axhline(3.5, color="tab:blue", linewidth=0.8)
        ax.set(xticks=[], yticks=[])
    row[0].set_ylabel(name)
save(axes, "digits")
