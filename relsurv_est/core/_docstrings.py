"""One numpydoc docstring for a class whose options are partly inherited."""

import inspect
import re

_HEADING = re.compile(r"^([A-Z][A-Za-z ]+)\n-{3,}\n", re.MULTILINE)
_ORDER = ("Parameters", "Attributes", "See Also", "Notes", "References", "Examples")
_INHERITED = ("Parameters", "Attributes")


def _sections(text: str | None) -> dict[str, str]:
    summary, *rest = _HEADING.split(inspect.cleandoc(text or "") + "\n")
    return {"": summary.strip()} | {name: body.strip("\n") for name, body in zip(rest[::2], rest[1::2], strict=True)}


def inherit_options(own: str | None, parent: str | None) -> str:
    """A class's own docstring, with its parent's parameters and attributes before its own."""
    sections, inherited = _sections(own), _sections(parent)
    for name in _INHERITED:
        sections[name] = "\n".join(filter(None, (inherited.get(name), sections.get(name))))
    parts = [f"{name}\n{'-' * len(name)}\n{sections[name]}" for name in _ORDER if sections.get(name)]
    return "\n\n".join([sections[""] or inherited[""], *parts]) + "\n"
