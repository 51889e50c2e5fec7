"""Lists or checks the floors: the lowest version of each dependency that pyproject.toml allows.

    python .ci/floors.py pins     Print a requirement that pins each dependency to its floor.
    python .ci/floors.py check    Fail unless each dependency is installed at its floor.

The dependencies are those of the package and of every extra that the tests can exercise.
"""

import argparse
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"

UNTESTED_EXTRAS = {"bench", "lint"}
"""The extras that hold only maintainers' tools, which the tests do not use."""


def direct_dependencies() -> list[Requirement]:
    """Return the requirements that apply to this interpreter and platform."""
    project = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]
    lines = list(project["dependencies"])
    for extra, extra_lines in project["optional-dependencies"].items():
        if extra not in UNTESTED_EXTRAS:
            lines += extra_lines

    dependencies = []
    for requirement in map(Requirement, lines):
        # A line such as "jaxmatch[plot]" only names another extra, which is read in its own turn.
        if requirement.name == project["name"]:
            continue
        if requirement.marker is None or requirement.marker.evaluate():
            dependencies.append(requirement)
    return dependencies


def floor_of(requirement: Requirement) -> Version:
    """Return the version in the requirement's `>=` clause, or exit if it has none."""
    for clause in requirement.specifier:
        if clause.operator == ">=":
            return Version(clause.version)
    sys.exit(f'"{requirement}" has no floor. Give it one with ">=" in pyproject.toml.')


def print_pins() -> None:
    """Print exact pins, so that pip fails if a floor does not exist or conflicts with another."""
    for requirement in direct_dependencies():
        print(f"{requirement.name}=={floor_of(requirement)}")


def check_installed_versions() -> None:
    """Exit with a list of the dependencies that are not at their floors, if there are any."""
    dependencies = direct_dependencies()
    faults = []
    for requirement in dependencies:
        floor = floor_of(requirement)
        try:
            installed = Version(metadata.version(requirement.name))
        except metadata.PackageNotFoundError:
            faults.append(f"{requirement.name} is not installed.")
            continue
        if installed != floor:
            faults.append(f"{requirement.name} is at {installed}, but its floor is {floor}.")
    if faults:
        sys.exit("\n".join(faults))
    print(f"All {len(dependencies)} direct dependencies are at their floors.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["pins", "check"])
    if parser.parse_args().action == "pins":
        print_pins()
    else:
        check_installed_versions()


if __name__ == "__main__":
    main()
