"""Lets `python -m bmsd` run the command."""

from bmsd.cli import main

raise SystemExit(main())
