"""`python -m ivtools`, the same as the `ivtools` command."""

from ivtools.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
