"""The columns of a table as a flag names them."""

from edge_agent.common.errors import nearest


def column_told(flag: str, told: str, names: list[str]) -> int:
    """The column that a flag names, by its heading or its number. Raises ValueError."""
    if told in names:
        return names.index(told)
    if (folded := [name.casefold() for name in names]).count(told.casefold()) == 1:
        return folded.index(told.casefold())
    if told.isdecimal() and 1 <= int(told) <= len(names):
        return int(told) - 1
    choices = nearest(told, filter(None, names)) if any(names) else f"give 1 to {len(names)}"
    raise ValueError(f"{flag}: there is no column '{told}'; {choices}")


def columns_told(flag: str, told: str, names: list[str]) -> list[int]:
    """Several are joined by a plus, and `none` is none."""
    if told == "none":
        return []
    return [
        column_told(flag, name, names) for name in ([told] if told in names else told.split("+"))
    ]


def for_flag(columns: list[int], names: list[str]) -> str:
    """Columns as a user can type them: by number, unless the name is one plain word."""
    plain = [
        names[c] if names[c].isidentifier() and names.count(names[c]) == 1 else str(c + 1)
        for c in columns
    ]
    return "+".join(plain)


def described(column: int, names: list[str]) -> str:
    return f"'{names[column]}'" if names[column] else f"column {column + 1}"
