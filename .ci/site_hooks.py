"""MkDocs hooks that make the site show what a git host shows, without any script."""

import html
import re

from latex2mathml.converter import convert

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
TABLE = re.compile(r"<table>.*?</table>", re.S)


def mathml(match):
    tag, latex = match[1], html.unescape(match[2])
    typeset = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r">(\\[A-Za-z]+)<", typeset):
        raise ValueError(f"{unknown[1]} cannot be typeset, in {latex}")
    # latex2mathml leaves no space round a function's name, and makes \sim a plain tilde.
    typeset = re.sub(
        r"<mi>(log|exp|tanh)</mi>", r'<mo lspace="0.1em" rspace="0.15em">\1</mo>', typeset
    )
    typeset = re.sub(r"<m[io]>(~|&#x0007E;)</m[io]>", "<mo>&#x0223C;</mo>", typeset)
    # A prime is raised already, and as a superscript it all but vanishes.
    typeset = re.sub(
        r"<msup>(<mi>\w</mi>)<m[io]>&#x02032;</m[io]></msup>",
        r"<mrow>\1<mi>&#x02032;</mi></mrow>",
        typeset,
    )
    return f'<{tag} class="maths">{typeset}</{tag}>'


def on_page_content(content, **_):
    # A bar in a table's code must be escaped, and Python-Markdown leaves the backslash in.
    return TABLE.sub(lambda table: table[0].replace("\\|", "|"), MATHS.sub(mathml, content))
