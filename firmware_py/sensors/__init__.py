"""The tests on readings and on lab results. `health` runs those on readings, a file for each."""
