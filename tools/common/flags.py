"""Kinds of value that a flag can take, and flags that several commands have."""

import argparse
import csv
import math
from collections.abc import Callable
from pathlib import Path

from edge_agent.common.durations import format_duration, parse_duration

TABLES = ("holding", "input", "coil", "discrete")


def number(kind: type, least: float, most: float = 1e12) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value: float = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            whole = "whole " if kind is int else ""
            raise argparse.ArgumentTypeError(f"needs a {whole}number from {least:g} to {most:g}")
        return value

    return parse


def duration(least: float = 1e-6, most: float = 1e12) -> Callable[[str], float]:
    """Seconds, which may be written as 90s, 10min, 12h or 14d."""

    def parse(text: str) -> float:
        try:
            seconds = parse_duration(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        if not least <= seconds <= most:
            span = f"{format_duration(least)} to {format_duration(most)}"
            raise argparse.ArgumentTypeError(f"needs a duration from {span}")
        return seconds

    return parse


def names(text: str) -> list[str]:
    """Parted by commas. A name that holds one goes in double quotes."""
    names = next(csv.reader([text], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]


positive, seed, port = number(float, 1e-6), number(int, 0), number(int, 0, 65535)


def add_jobs(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--jobs", type=number(int, 1, 256), metavar="N", help=f"{what} (one a core)"
    )


def add_site(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE.toml")
