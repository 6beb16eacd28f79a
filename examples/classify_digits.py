"""The paper's digit classification, as one batch.

Each test image is a target, and the training images in its optimal design vote with their weights.
"""

import numpy as np
from sklearn.datasets import load_digits

import qlasso_xp as qx

images, digits = load_digits(return_X_y=True)
images = images / np.linalg.norm(images, axis=1, keepdims=True)

result = qx.solve_batch(images[:1400].T, images[1400:], 0.1)
votes = result.weights @ np.eye(10)[digits[:1400]]
print(result)
print(f"accuracy {np.mean(votes.argmax(axis=1) == digits[1400:]):.1%}")
