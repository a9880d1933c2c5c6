"""Read the manual's Markdown: its blocks of code, and its links."""

from __future__ import annotations

import ast
import contextlib
import io
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
LESSONS = sorted((ROOT / "docs" / "course").glob("[0-9]*.md"))

_FENCE = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```", re.M | re.S)
_CODE_OR_LINK = re.compile(r"`[^`\n]*`|\]\((?![a-z]+:)([^)\s#]+)(#[^)\s]*)?\)")


class Part(NamedTuple):
    """A stretch of a page: prose, or one fenced block."""

    text: str  # as written
    language: str | None = None  # None for prose
    code: str = ""
    is_shown: bool = False  # the fence says `python show`


def parts(page: str) -> Iterator[Part]:
    """Prose and blocks in turn. Their texts add up to the page."""
    end = 0
    for match in _FENCE.finditer(page):
        yield Part(page[end : match.start()])
        yield Part(match[0], match[2], textwrap.dedent(match[4]), match[3].strip() == "show")
        end = match.end()
    yield Part(page[end:])


def relink(page: str, change: Callable[[str], str]) -> str:
    """The page with `change` applied to the path of each relative link outside code."""

    def changed(match: re.Match[str]) -> str:
        return f"]({change(match[1])}{match[2] or ''})" if match[1] else match[0]

    return "".join(
        _CODE_OR_LINK.sub(changed, part.text) if part.language is None else part.text
        for part in parts(page)
    )


def run_block(code: str, namespace: dict[str, Any], name: str) -> Any:
    """Run a block silently, and return its last expression's value as a notebook would."""
    module = ast.parse(code, name)
    last = module.body[-1]
    with contextlib.redirect_stdout(io.StringIO()):
        if not isinstance(last, ast.Expr):
            return exec(compile(module, name, "exec"), namespace)
        exec(compile(ast.Module(module.body[:-1], []), name, "exec"), namespace)
        return eval(compile(ast.Expression(last.value), name, "eval"), namespace)
