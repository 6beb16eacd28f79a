"""Plan when to take eight blood samples, for a drug whose elimination saturates.

The model is an ODE, and its parameters are known only roughly. Fits to simulated studies show what
the planned times gain over evenly spaced ones. It needs diffrax.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import qlasso_xp as qx

NOISE, DOSE = 0.05, 10.0
rng = np.random.default_rng(0)


def concentration(run, theta):
    """theta holds the logarithms of the absorption rate, top elimination rate and volume."""
    absorption, top, volume = jnp.exp(theta)

    def change(t, amount, _):
        return DOSE * absorption * jnp.exp(-absorption * t) - top * amount / (2 + amount)

    term, steps = diffrax.ODETerm(change), diffrax.PIDController(rtol=1e-6, atol=1e-8)
    path = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0.0,
        run["hours"],
        0.01,
        0.0,
        stepsize_controller=steps,
        adjoint=diffrax.ForwardMode(),
    )
    return path.ys[0] / volume


def prior(count):
    return np.log([1.5, 1.0, 2.0]) + 0.25 * rng.standard_normal((count, 3))


day = qx.region(ranges={"hours": (0.1, 24)})
design = qx.model_design(concentration, day, 8, draws=prior(16), target="A", noise_var=NOISE**2)
print(design)


@jax.jit
@jax.vmap
def fitted(hours, truth, noise):
    def curve(theta):
        values = jax.vmap(lambda t: concentration({"hours": t}, theta))(hours)
        return values, values

    def gauss_newton(_, theta):
        slopes, values = jax.jacfwd(curve, has_aux=True)(theta)
        step = jnp.linalg.solve(slopes.T @ slopes + 1e-4 * jnp.eye(3), slopes.T @ (data - values))
        return theta + jnp.clip(step, -0.3, 0.3)

    data = curve(truth)[0] + noise
    return jax.lax.fori_loop(0, 12, gauss_newton, jnp.log(jnp.array([1.5, 1.0, 2.0])))


truths, noises = prior(300), NOISE * rng.standard_normal((300, 8))
plans = {
    "planned": np.repeat(design.to_frame()["hours"].to_numpy(), design.counts),
    "even": np.linspace(0.1, 24, 8),
}
for name, hours in plans.items():
    errors = fitted(np.tile(hours, (300, 1)), truths, noises) - truths
    print(f"{name} times: the parameters are typically off by {np.sqrt(np.mean(errors**2)):.1%}")
