"""The API reference as plain Markdown, from the docstrings, so that a git host shows it too."""

import inspect
import re
import textwrap

import countvi
import countvi.sklearn

INTRODUCTION = """<!-- Generated from the docstrings by `python -m examples.render api`. -->

# API reference

These names are the whole public interface. Anything else in a submodule may change."""
SECTIONS = {
    "Fitting": ["glmm", "fit_matrices", "Priors", "Family", "sklearn.CountRegressor"],
    "After the fit": ["Results", "Prediction", "Estimates", "Convergence", "compare", "load"],
    "Streams": ["online", "Stream", "check_warmup"],
    "Errors and warnings": ["FormulaError", "DataError", "DataWarning", "ConvergenceWarning"],
}
CONSTRUCTED_BY_USERS = {"Priors", "sklearn.CountRegressor"}
CHOSEN_MEMBERS = {
    "Family": ["log_density", "derivatives", "mean", "variance", "survival", "sample"],
    "sklearn.CountRegressor": ["fit", "predict", "score"],
}


def markdown(thing):
    """A NumPy-style docstring, with each section's entries as a list."""
    text = (inspect.getdoc(thing) or "").replace("``", "`")
    opening, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.M)
    parts = [opening.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            body = f"```pycon\n{body.strip()}\n```"
        elif title not in ("Notes", "References"):
            entries = re.findall(r"^(\S.*)\n?((?:(?: .*)?\n?)*)", body, re.M)
            body = "\n".join(
                f"- `{name}`" + f": {' '.join(meaning.split())}" * bool(meaning.strip())
                for name, meaning in entries
            )
        parts.append(f"**{title}**\n\n{body.strip()}")
    return "\n\n".join(parts)


def signature(name, function):
    """The call without its annotations, whose text depends on the libraries' versions."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    return f"```py\n{textwrap.fill(call, 80, subsequent_indent='    ')}\n```"


def entry(name):
    thing = countvi
    for part in name.split("."):
        thing = getattr(thing, part)
    yield f"### countvi.{name}"
    if inspect.isfunction(thing) or name in CONSTRUCTED_BY_USERS:
        yield signature(name, thing)
    yield markdown(thing)
    if inspect.isfunction(thing) or issubclass(thing, Exception):
        return
    members = {
        member: getattr(thing, member)
        for member in CHOSEN_MEMBERS.get(name, dir(thing))
        if not member.startswith("_")
        and hasattr(value := getattr(thing, member), "__get__")  # a method or a property
        and value.__doc__
    }
    if members:
        links = (f"[`{member}`](#{anchor(f'{name}.{member}')})" for member in members)
        yield "Members: " + ", ".join(links) + "."
    for member, value in members.items():
        yield f"#### {name}.{member}"
        if inspect.isfunction(value):
            yield signature(member, value)
        yield markdown(value)


def anchor(heading):
    return heading.replace(".", "").lower()


def page():
    rows = (
        f"| {title} | {', '.join(f'[`{name}`](#countvi{anchor(name)})' for name in names)} |"
        for title, names in SECTIONS.items()
    )
    parts = [INTRODUCTION, "\n".join(["| topic | names |", "|---|---|", *rows])]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names for part in entry(name) if part)]
    return "\n\n".join(parts) + "\n"
