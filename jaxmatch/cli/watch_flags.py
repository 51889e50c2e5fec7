"""The flags of the `watch` command."""

from jaxmatch.cli.common_flags import (
    HIT_FORMATS,
    AddCommand,
    add_kind_flags,
    add_sign_flag,
    add_threshold_flags,
)


def add_commands(add_command: AddCommand) -> None:
    """Add the `watch` command to the parser."""
    watch = add_command("watch", "watching", "find many queries in a stream, as it comes")
    watch.add_argument(
        "paths", metavar="QUERY", nargs="+", help="files and folders; each record is a query"
    )
    watch.add_argument(
        "--stream", default="-", metavar="FILE", help="a file or a pipe (default: standard input)"
    )
    watch.add_argument(
        "--max-delay",
        metavar="LENGTH",
        help="the most by which a row may follow its hit: 5s (default: twice the longest query)",
    )
    add_kind_flags(watch)
    watch.add_argument(
        "--sample-rate", type=float, metavar="HZ", help="of a stream that does not state its own"
    )
    watch.add_argument(
        "--channels",
        type=int,
        metavar="N",
        help="interleaved in raw samples (default: 1 for sound, else as many as the queries have)",
    )
    add_threshold_flags(watch)
    add_sign_flag(watch)
    watch.add_argument(
        "--format", choices=HIT_FORMATS, default="table", help="json gives an object a line"
    )
