"""Reading and checking the site file: `file` is the whole, and each section has a module."""
