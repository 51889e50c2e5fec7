"""The flags of the `repeats` command."""

from jaxmatch.cli.common_flags import (
    HIT_FORMATS,
    AddCommand,
    add_data_flags,
    add_sources_flag,
    add_threshold_flags,
)


def add_commands(add_command: AddCommand) -> None:
    """Add the `repeats` command to the parser."""
    repeats = add_command(
        "repeats", "searching", "find what occurs more than once, in files, folders or indexes"
    )
    add_data_flags(repeats)
    add_sources_flag(repeats)
    repeats.add_argument(
        "--min-length",
        metavar="LENGTH",
        help="the shortest stretch worth finding: 10k or 15s (needed, except for an index)",
    )
    repeats.add_argument(
        "--min-count", type=int, default=2, metavar="N", help="keep groups of N occurrences or more"
    )
    repeats.add_argument(
        "--across", action="store_true", help="keep groups that lie in more than one record"
    )
    add_threshold_flags(repeats)
    repeats.add_argument("--format", choices=HIT_FORMATS, default="table")
    repeats.add_argument(
        "--plot",
        nargs="?",
        const="repeats.png",
        metavar="OUT.png",
        help="draw the groups along each record (default name: repeats.png)",
    )
