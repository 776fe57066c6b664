"""The user's mistakes, as opposed to ours or a peer's."""

from collections.abc import Iterable

# The extra that brings each library which the plain install lacks.
_EXTRAS = {
    "lab": (
        "scipy", "rich", "matplotlib", "jinja2", "tomli_w", "iotcore", "openpyxl",
        "polars", "tomlkit",
    ),
    "fleet": ("fastapi", "starlette", "uvicorn", "sqlalchemy", "psycopg", "prometheus_client"),
    "fmu": ("fmpy",),
    "sparkplug": ("google",),
    "opcua": ("asyncua", "cryptography"),
}  # fmt: skip


class InputError(Exception):
    """Bad input. The text names the file, the place and the mend, and is shown as it is."""


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likeliest one meant, or the choices."""
    import difflib  # a gateway with a sound site never needs it

    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"did you mean '{by_folded[close[0]]}'?"
    if not choices:
        return "there are none"
    return f"choose from {', '.join(choices[:16])}{', ...' if len(choices) > 16 else ''}"


def missing_extra(error: ModuleNotFoundError) -> str | None:
    """The end of a message that names the install command; None if no extra has that module."""
    absent = (error.name or "").partition(".")[0]
    for extra, libraries in _EXTRAS.items():
        if absent in libraries:
            return f"needs the {extra} extra; in the checkout, run: pip install '.[{extra}]'"
    return None
