"""Draw the figures of the tutorials, by running their blocks. --quick trains no agent."""

import contextlib
import doctest
import re
from collections.abc import Sequence
from pathlib import Path

from experiments._common import output_folder, parser

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"


def script(page: Path) -> str:
    """The Python blocks of a page as one program, without their prompts and output."""
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8"))
    return "\n".join(
        doctest.script_from_examples(block) if block.startswith(">>>") else block
        for block in blocks
    )


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    folder = output_folder(args) / "tutorials"
    folder.mkdir(exist_ok=True)
    names = ["control", "tree"]
    if not args.quick:
        names.append("agent")
    with contextlib.chdir(folder):
        for name in names:
            exec(script(TUTORIALS / f"{name}.md"), {})
    print(*sorted(folder.glob("*.png")), sep="\n")


if __name__ == "__main__":
    main()
