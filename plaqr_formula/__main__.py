"""Run the ``plaqr`` command as ``python -m plaqr_formula``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
