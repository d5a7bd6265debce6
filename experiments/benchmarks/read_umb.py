"""Time `rsmdp.read` against Storm on UMB files: those of a folder, or else grids that Storm builds.

The target is at most twice Storm's time. Ours includes choosing the question, and checking every
probability. Both times are of one core.
"""

import importlib.util
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._timing import duration, machine, ratio

TARGET = 2.0
ROUNDS = 9

GRID = """mdp
module walk
  x : [0..{size}]; y : [0..{size}];
  [east] x < {size} -> 0.8 : (x' = x + 1) + 0.2 : (y' = max(y - 1, 0));
  [north] y < {size} -> 0.7 : (y' = y + 1) + 0.2 : (x' = max(x - 1, 0)) + 0.1 : true;
  [stay] x = {size} & y = {size} -> true;
endmodule
rewards "fuel" [east] true : 1; [north] true : 2; endrewards
label "goal" = x = {size} & y = {size};
"""


def write_grid(folder: Path, size: int, with_names: bool) -> Path:
    """Have Storm build and export a slippery grid, perhaps with its actions and its variables."""
    import stormpy

    source = folder / "grid.prism"
    source.write_text(GRID.format(size=size))
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_choice_labels(with_names)
    options.set_build_state_valuations(with_names)
    model = stormpy.build_model(stormpy.parse_prism_program(str(source)), options=options)
    path = folder / (f"grid{size}-named.umb" if with_names else f"grid{size}.umb")
    stormpy.io.export_to_umb(model, str(path))
    return path


def cpu_seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def compare(path: Path, rounds: int) -> float:
    """Print a row for one file, and return our time over Storm's."""
    import stormpy

    options = stormpy.io.UmbImportOptions()
    options.build_state_valuations = path.stem.endswith("-named")  # Else it warns on each call.
    ours = partial(rsmdp.read, path, reward="time")
    theirs = partial(stormpy.build_model_from_umb, str(path), options=options)
    model = ours()
    times = np.array([[cpu_seconds(ours), cpu_seconds(theirs)] for _ in range(rounds)]).T
    found = ratio(*times)
    sizes = f"{model.n_states:>10,}"
    print(f"{path.stem:<20}{sizes}{duration(times[0]):>11}{duration(times[1]):>11}{found:>8.2f}")
    return found


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("folders", nargs="*", type=Path, help="where to find .umb files")
    args = options.parse_args(argv)
    if importlib.util.find_spec("stormpy") is None:
        print("This benchmark needs stormpy.")
        return

    threads = rsmdp.get_num_threads()
    rsmdp.set_num_threads(1)
    print(machine())
    print(f"{'file':<20}{'states':>10}{'rsmdp':>11}{'Storm':>11}{'ratio':>8}")
    try:
        with tempfile.TemporaryDirectory() as folder:
            paths = sorted(path for each in args.folders for path in each.glob("*.umb"))
            if not paths:
                sizes = [20] if args.quick else [100, 400]
                paths = [
                    write_grid(Path(folder), n, named) for n in sizes for named in (False, True)
                ]
            ratios = np.array([compare(path, 1 if args.quick else ROUNDS) for path in paths])
    finally:
        rsmdp.set_num_threads(threads)
    print(
        f"Median ratio {np.median(ratios):.2f}, largest {ratios.max():.2f}; "
        f"{np.count_nonzero(ratios <= TARGET)} of {len(ratios)} meet the target of {TARGET:g}."
    )


if __name__ == "__main__":
    main()
