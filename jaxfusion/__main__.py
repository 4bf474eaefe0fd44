"""`python -m jaxfusion` is the `jaxfusion` command."""

from jaxfusion.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
