"""`python -m jaxmatch` is the `jaxmatch` command."""

from jaxmatch.cli.main import run

if __name__ == "__main__":
    run()
