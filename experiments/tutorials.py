"""Draw the figures of the tutorials and of docs/plots.md, by running their blocks.

--quick leaves out the tutorial that trains agents.
"""

import contextlib
import doctest
import re
from collections.abc import Sequence
from pathlib import Path

from experiments._common import output_folder, parser

DOCS = Path(__file__).resolve().parents[1] / "docs"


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
    names = ["tutorials/control", "tutorials/tree", "plots"]
    if not args.quick:
        names.append("tutorials/agent")
    with contextlib.chdir(folder):
        for name in names:
            exec(script(DOCS / f"{name}.md"), {})
    print(*sorted(folder.glob("*.png")), sep="\n")


if __name__ == "__main__":
    main()
