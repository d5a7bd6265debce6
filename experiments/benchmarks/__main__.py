"""Run the benchmarks that need no outside data and no cluster.

Each also runs alone, as ``python -m experiments.benchmarks.NAME``.
"""

from experiments._common import parser
from experiments.benchmarks import (
    building,
    checking,
    cliffs,
    cold_start,
    constrained,
    environments,
    grading,
    limits,
    peers,
    read_csv,
    read_umb,
    robust,
    stages,
    targets,
    timed,
    trees,
    whole_return,
)

if __name__ == "__main__":
    args = parser(__doc__).parse_args()
    options = ["--seed", str(args.seed)]
    if args.quick:
        options.append("--quick")
    for benchmark in (
        targets,
        cliffs,
        cold_start,
        peers,
        trees,
        environments,
        grading,
        read_csv,
        read_umb,
        building,
        checking,
        stages,
        timed,
        whole_return,
        constrained,
        limits,
        robust,
    ):
        print(f"\n## {benchmark.__name__.rpartition('.')[2]}\n", flush=True)
        benchmark.main(options)
