"""The options that every experiment takes."""

import argparse
from pathlib import Path


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with ``--seed``, ``--out`` and ``--quick``."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--seed", type=int, default=0, help="seed of all randomness (default: 0)")
    result.add_argument(
        "--out", type=Path, default=Path("results"), help="output folder (default: results)"
    )
    result.add_argument("--quick", action="store_true", help="a small run that takes seconds")
    return result


def output_folder(args: argparse.Namespace) -> Path:
    """Create the folder given by ``--out`` and return it."""
    folder: Path = args.out
    folder.mkdir(parents=True, exist_ok=True)
    return folder
