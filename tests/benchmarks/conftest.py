from tests.support.timing import JUDGED


def pytest_terminal_summary(terminalreporter):
    if JUDGED:
        terminalreporter.section("figures")
    for judged in JUDGED:
        terminalreporter.write_line(str(judged), red=not judged.within_limit)
