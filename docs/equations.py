"""A MkDocs hook: turns the LaTeX of a page into MathML, which browsers draw with no script.

The Markdown extension arithmatex has already found each `$...$` and `$$...$$`, and marked it.
"""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.equations")

MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
WITH_LIMITS = re.compile(r"\\(lim|max|min|sup|inf|sum)(?=_)")
FUNCTION = re.compile(r"<mi>(ln|log|exp)</mi>")
# A prime is raised already, and browsers would raise it again.
PRIMED = re.compile(r"<msup>(<mi>\w</mi><mi>&#x02032;</mi>)</msup>")


def to_mathml(latex: str, displayed: bool) -> str:
    """The converter's MathML, with limits and spaces where LaTeX would put them."""
    if displayed:
        latex = WITH_LIMITS.sub(r"\\\1\\limits", latex)
    mathml = convert(latex, display="block" if displayed else "inline")
    mathml = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = PRIMED.sub(r"<mrow>\1</mrow>", mathml)
    return mathml.replace("<mo>&#x0002F;</mo>", "<mi>/</mi>")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = to_mathml(latex, displayed=tag == "div")
        if "\\" in mathml:  # The converter passes on a command that it does not know.
            log.warning("%s: cannot typeset %s", page.file.src_uri, latex)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return MARKED.sub(typeset, content)
