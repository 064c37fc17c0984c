"""`python -m xkrig`."""

from xkrig.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
