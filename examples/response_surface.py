"""Plan 14 runs of a baking experiment with a quadratic model, from a table of candidates."""

import itertools

import pandas as pd

import qlasso_xp as qx

settings = pd.DataFrame(
    itertools.product(range(160, 221, 10), range(20, 41, 5)), columns=["celsius", "minutes"]
)
# The hottest long bakes would burn, so the region is not a square.
settings = settings[settings.celsius + 3 * settings.minutes <= 310]
settings.index = [f"{c} C, {m} min" for c, m in settings.itertuples(index=False)]

heat, time = (settings.celsius - 190) / 30, (settings.minutes - 30) / 10
candidates = pd.DataFrame(
    {"mean": 1, "heat": heat, "time": time, "both": heat * time, "heat2": heat**2, "time2": time**2}
)

design = qx.optimal_design(
    candidates,
    14,
    target="I",  # predict well over the whole region
    prior_cov=pd.Series({"mean": 100, "heat": 9, "time": 9, "both": 1, "heat2": 1, "time2": 1}),
    noise_var=0.25 + 0.5 * (settings.celsius >= 210),  # the oven is less steady when hot
    observed=candidates.loc[["190 C, 30 min"]],  # one pilot run is already done
)
print(design)
print(design.to_frame().round(3))
