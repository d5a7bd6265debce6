"""Time read_csv against numpy.loadtxt on a table of ten million outcomes.

The target is at most twice the time of loadtxt, which only parses the numbers, and memory
linear in the rows. The other dialects hold the same model and are compared with the same time.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._timing import peak_memory

ACTIONS, BRANCHING = 4, 5
TARGET = 2.0


def write_table(path: Path, rows: int, seed: int, *, short: bool, shuffled: bool) -> None:
    """Write a random model, with numbers of 17 digits or of a few."""
    rng = np.random.default_rng(seed)
    pairs = rows // BRANCHING
    state, action = np.divmod(np.arange(rows) // BRANCHING, ACTIONS)
    successor = rng.integers(pairs // ACTIONS, size=rows)
    reward: np.ndarray
    if short:
        probability, reward = np.full(rows, 1 / BRANCHING), rng.integers(-9, 10, size=rows)
    else:
        probability = rng.dirichlet(np.ones(BRANCHING), pairs).ravel()
        reward = rng.normal(size=rows)
    order = rng.permutation(rows) if shuffled else np.arange(rows)
    with path.open("w") as file:
        file.write("state,action,next_state,probability,reward\n")
        for part in np.array_split(order, rows // 50_000 + 1):
            columns = (state, action, successor, probability, reward)
            texts = (map(repr, column[part].tolist()) for column in columns)
            file.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")


def with_decimal_commas(data: bytes) -> bytes:
    return data.replace(b",", b";").replace(b".", b",").replace(b"\n", b"\r\n")


def with_text_ids(data: bytes) -> bytes:
    """Put a letter before every id."""
    start = data.index(b"\n")
    letters = np.frombuffer(data, np.uint8)
    breaks = np.flatnonzero((letters == ord(",")) | (letters == ord("\n")))
    places = breaks[breaks >= start][:-1].reshape(-1, 5)[:, :3].ravel() + 1
    return np.insert(letters, places, ord("s")).tobytes()


def seconds(task: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(path: Path) -> int:
    return peak_memory(lambda: rsmdp.read_csv(path))


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    rows, repeats = (40_000, 1) if args.quick else (10**7, 2)
    ratios = []

    def report(name: str, path: Path, reference: float) -> None:
        ours = seconds(partial(rsmdp.read_csv, path), repeats)
        ratios.append(ours / reference)
        print(f"{name:<38}{ours:>9.2f} s{reference:>9.2f} s{ours / reference:>8.2f}", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        path, other = Path(folder, "model.csv"), Path(folder, "other.csv")
        write_table(other, rows // 10, args.seed, short=False, shuffled=False)
        rsmdp.read_csv(other)  # Compiles.
        small = peak_bytes(other) / (rows // 10)
        loadtxt = partial(np.loadtxt, path, delimiter=",", skiprows=1)
        print(f"{f'{rows:,} rows':<38}{'read_csv':>11}{'loadtxt':>11}{'ratio':>8}")
        for shuffled in (False, True):
            write_table(path, rows, args.seed, short=True, shuffled=shuffled)
            name = "short numbers, rows shuffled" if shuffled else "short numbers"
            report(name, path, seconds(loadtxt, repeats))
        write_table(path, rows, args.seed, short=False, shuffled=False)
        reference = seconds(loadtxt, repeats)
        report("17 digits", path, reference)
        other.write_bytes(with_decimal_commas(path.read_bytes()))
        report("17 digits, semicolons, decimal commas", other, reference)
        other.write_bytes(with_text_ids(path.read_bytes()))
        report("17 digits, text ids", other, reference)
        large, size = peak_bytes(path) / rows, path.stat().st_size / rows
    print(f"Largest ratio {max(ratios):.2f}; the target at full size is at most {TARGET:g}.")
    print(
        f"Peak memory per row of {size:.0f} bytes: {small:.0f} bytes at {rows // 10:,} rows, "
        f"{large:.0f} bytes at {rows:,}."
    )


if __name__ == "__main__":
    main()
