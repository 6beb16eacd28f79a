"""Classify each test image by a ridge regression on a few training images, chosen for it alone.

It needs scikit-learn, whose handwritten digits are those of Alpaydin and Kaynak (UCI).
"""

import numpy as np
from sklearn.datasets import load_digits

import qlasso_xp as qx

images, digits = load_digits(return_X_y=True)
images /= np.linalg.norm(images, axis=1, keepdims=True)
store, queries, labels, truth = (
    images[:1200],
    images[1200:],
    np.eye(10)[digits[:1200]],
    digits[1200:],
)
noise = 0.1


def judge(indices):
    """Return the held-out accuracy, and the squared error in the labels."""
    rows = store[indices]
    gram = rows @ rows.mT + noise * np.eye(indices.shape[1])
    predicted = (np.linalg.solve(gram, rows @ queries[..., None]).mT @ labels[indices])[:, 0]
    return np.mean(predicted.argmax(axis=1) == truth), np.mean((predicted - np.eye(10)[truth]) ** 2)


for n in (3, 10):
    chosen = {
        "nearest neighbours": np.argsort(queries @ store.T)[:, -n:],
        "designed": qx.design_batch(store, n, queries, noise_var=noise, repeats=False).indices,
    }
    for name, indices in chosen.items():
        accuracy, error = judge(indices)
        print(f"{n} images, {name}: accuracy {accuracy:.1%}, squared error {error:.4f}")
