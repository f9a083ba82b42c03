"""`python -m maxjax`."""

from maxjax.cli import main

raise SystemExit(main())
