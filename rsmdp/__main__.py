"""Run the command line as ``python -m rsmdp``."""

from rsmdp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
