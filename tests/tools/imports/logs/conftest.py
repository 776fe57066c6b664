import pytest

from tools.imports.logs import LogOptions, read_logs


@pytest.fixture
def read(tmp_path):
    def read(*texts, saved_as="utf-8", **options):
        paths = [tmp_path / f"file{n}.csv" for n in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text.encode(saved_as))
        log, notes = read_logs(paths, LogOptions(**options))
        read.notes = "\n".join(notes)
        return log

    return read
