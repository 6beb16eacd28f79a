"""Train a feature map with optax through the optimal design, in JAX's default float32.

The design for an image should put its weight on candidates that show the same digit.
"""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import qlasso_xp as qx

images, digits = load_digits(return_X_y=True)
images = jnp.asarray(images - images.mean(axis=0), dtype=jnp.float32)
candidates, train, test = slice(0, 60), slice(60, 260), slice(260, 460)


def features(projection, rows):
    mapped = images[rows] @ projection
    return mapped / jnp.linalg.norm(mapped, axis=1, keepdims=True)


def misplaced_weight(projection, targets, same_digit):
    A = features(projection, candidates).T
    weights = qx.solve_batch(A, features(projection, targets), 0.3).weights
    return 1 - jnp.mean(jnp.sum(weights * same_digit, axis=1))


def data(rows):
    return jnp.arange(rows.start, rows.stop), digits[rows, None] == digits[candidates]


projection = jax.random.normal(jax.random.key(0), (64, 12)) / 8
optimiser = optax.adam(0.02)
state = optimiser.init(projection)
loss_and_gradient = jax.jit(jax.value_and_grad(misplaced_weight))

before = loss_and_gradient(projection, *data(test))[0]
for _ in range(30):
    _, gradient = loss_and_gradient(projection, *data(train))
    updates, state = optimiser.update(gradient, state)
    projection = optax.apply_updates(projection, updates)
after = loss_and_gradient(projection, *data(test))[0]
print(f"weight on wrong digits, for unseen images: before {before:.1%}, after {after:.1%}")
