"""A MkDocs hook: shows code as a reader expects, from Markdown that suits a repository's page."""

import re

TABLE_CELL = re.compile(r"<td.*?</td>")


def on_page_markdown(markdown: str, **_: object) -> str:
    """A Python block with prompts is coloured as input and output, and not all as code."""
    return markdown.replace("```python\n>>>", "```pycon\n>>>")


def on_page_content(content: str, **_: object) -> str:
    """A repository's page needs a bar in a table escaped even in code, where MkDocs shows that."""
    return TABLE_CELL.sub(lambda cell: cell[0].replace("\\|", "|"), content)
