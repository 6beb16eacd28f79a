"""Choose which digit images to label, in rounds, and compare with choosing at random."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier

import qlasso_xp as qx

images, digits = load_digits(return_X_y=True)
images = images - images.mean(axis=0)
images /= np.linalg.norm(images, axis=1, keepdims=True)
pool, test = np.arange(1200), np.arange(1200, len(images))
NOISE = 0.1


def accuracy(chosen):
    model = RidgeClassifier(alpha=NOISE, fit_intercept=False).fit(images[chosen], digits[chosen])
    return model.score(images[test], digits[test])


rng = np.random.default_rng(0)
labelled = pool[:0]
for _ in range(3):
    unlabelled = np.setdiff1d(pool, labelled)
    design = qx.optimal_design(
        images[unlabelled],
        15,
        target=images[pool],  # the predictions that should become certain
        noise_var=NOISE,
        observed=images[labelled],
        repeats=False,
    )
    labelled = np.concatenate([labelled, unlabelled[design.counts > 0]])
    chance = np.mean([accuracy(rng.choice(pool, len(labelled), replace=False)) for _ in range(20)])
    print(f"{len(labelled)} labels: designed {accuracy(labelled):.1%}, random {chance:.1%}")
