"""`plantwatch examples`: the files that the README and the tutorials work on."""

import argparse
from pathlib import Path

from edge_agent.common.errors import InputError
from edge_agent.common.files import replacing
from tools.demo.examples import example_files


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="else the current one")


def main(arguments: argparse.Namespace) -> int:
    files = {arguments.folder / name: text.encode() for name, text in example_files().items()}
    for path, data in files.items():
        if path.exists() and path.read_bytes() != data:
            raise InputError(f"{path}: exists, and is not the example; name another folder")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for path, data in files.items():
        with replacing(path) as scratch:
            scratch.write_bytes(data)
    print(f"wrote {', '.join(map(str, files))}")
    return 0
