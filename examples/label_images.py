"""Choose which digit images to label, in rounds, and compare with choosing at random."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import qlasso_xp as qx

images, digits = load_digits(return_X_y=True)
images = images - images.mean(axis=0)
images /= np.linalg.norm(images, axis=1, keepdims=True)
pool, test = images[:1200], np.arange(1200, len(images))


def accuracy(chosen):
    model = LogisticRegression(C=10).fit(images[chosen], digits[chosen])
    return model.score(images[test], digits[test])


rng, labelled = np.random.default_rng(0), np.arange(0)
for _ in range(3):
    design = qx.imse_design(
        pool, 15, kernel="gaussian", theta="auto", noise_var=0.1, observed=pool[labelled]
    )
    labelled = np.concatenate([labelled, np.flatnonzero(design.counts)])
    chance = np.mean([accuracy(rng.choice(1200, len(labelled), replace=False)) for _ in range(20)])
    print(f"{len(labelled)} labels: designed {accuracy(labelled):.1%}, random {chance:.1%}")
