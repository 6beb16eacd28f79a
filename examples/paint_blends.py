"""Choose 12 blends of a paint, within the limits on its ingredients."""

import qlasso_xp as qx
from qlasso_xp import plot

paint = qx.region(
    ranges={"resin": (0.2, 0.7), "pigment": (0.1, 0.6), "solvent": (0.1, 0.5)},
    mixture=["resin", "pigment", "solvent"],
)
design = qx.factor_design(paint, 12, "quadratic")
print(design)

if __name__ == "__main__":
    plot.design(paint, design).figure.savefig("blends.png", dpi=70, bbox_inches="tight")
