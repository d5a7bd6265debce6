"""A MkDocs hook: a Python block with prompts is coloured as input and output, not all as code."""

from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("```python\n>>>", "```pycon\n>>>")
