"""`python -m steadyfleet_pipeline` is the `steadyfleet` command."""

from steadyfleet_pipeline.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
