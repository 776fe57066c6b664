"""What `import plantwatch` offers: keywords to options, and results to frames.

It is to Python what `tools.commands` is to the shell. Whatever needs an extra is imported when it
is first used, so that the package imports in a plain install.
"""
