"""The benchmarks' command line."""

import argparse
import importlib
import os

from qlasso_xp._cli.devices import LIBRARIES, UnavailableError, find_devices

from .measure import hardware

COMMANDS = {
    "suite": "the default solver beside scikit-learn, SPAMS, skglm and celer",
    "adelie_race": "the default solver beside adelie; see its module for the set-up",
    "methods": "FISTA, MWU, CD and the homotopy beside qlasso's and lars_path",
    "paper": "the paper's run-time table and figures",
    "gpu": "every kind of work on each library's GPU, checked and beside NumPy",
    "libraries": "JAX and PyTorch on the CPU, beside NumPy and the last release",
    "batches": "solve_batch beside SPAMS, a loop and the last release",
    "scale": "time and memory against p, and a memory-mapped A",
    "shapes": "the default solver beside the other methods, off the suite",
    "designs": "exact designs beside other tools, constraints, and sensor placement",
    "proofs": "proofs of optimality, beside SCIP",
    "streams": "generated rows and a folder of embeddings; --huge for 10⁹ rows",
    "retrieval": "design_batch on sentence embeddings, beside activeft and neighbours",
    "limits": "designs that are hard to finish, with and without a time limit",
    "layer": "approximate_design with its gradient, beside unrolled updates and cvxpylayers",
    "regions": "regions too large to list, beside a plain coordinate exchange",
    "nonlinear": "model_design against the numbers of draws and settings",
    "labelling": "test accuracy of chosen rows, beside random ones and k-means",
    "few_runs": "rows, kernels and operators beside greedy selection; --huge for 10⁶ unknowns",
    "selection": "large selections beside greedy and random ones",
    "device": "the calls and transfers of a device without our kernels",
    "first_calls": "compile times on JAX, beside the last release",
    "beside": "the suite and wide supports, beside the last release",
    "designs_beside": "the design functions beside the last release, over five seeds",
    "shortcuts": "each of the solvers' shortcuts switched off in turn",
    "mechanisms": "each mechanism of the design code switched off in turn",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        epilog="\n".join(f"{name:15} {text}" for name, text in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=COMMANDS, nargs="?", default="suite")
    parser.add_argument("--quick", action="store_true", help="fewer and smaller problems")
    parser.add_argument("--huge", action="store_true", help="add the largest problems")
    parser.add_argument("--backend", choices=LIBRARIES, default="numpy", help="our arrays' library")
    parser.add_argument("--variant", type=int, default=0, help="other target images and seeds")
    parser.add_argument("--order", choices=["F", "C"], default="F", help="memory order of our A")
    parser.add_argument("--cap", type=float, default=20.0, help="seconds allowed per slow cell")
    parser.add_argument("--figures", help="folder to write the plots to")
    args = parser.parse_args()
    args.repeats = 3 if args.quick else 9

    # The instances are float64, which JAX would otherwise round.
    os.environ["JAX_ENABLE_X64"] = "1"
    try:
        args.device = find_devices(args.backend)[0]
    except UnavailableError as error:
        parser.exit(1, f"{args.backend}: {error}\n")
    print(hardware())
    importlib.import_module(f"benchmarks.{args.command}").run(args)


if __name__ == "__main__":
    main()
