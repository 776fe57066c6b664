import tomllib

import pytest

from tools.cli import main


@pytest.fixture
def imported(tmp_path, capsys):
    def imported(text, flags="", encoding="utf-8"):
        """The tags, or None if it is refused. What it said is in `imported.said`."""
        (path := tmp_path / "list.csv").write_bytes(text.encode(encoding))
        status = main(["import-map", str(path), *flags.split()])
        out, imported.said = capsys.readouterr()
        assert status in (0, 2)
        return None if status else tomllib.loads(out)["devices"]["plc"]["tags"]

    return imported
