"""`python -m plantwatch` is the `plantwatch` command."""

from tools.cli import main

raise SystemExit(main())
