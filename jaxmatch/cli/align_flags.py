"""The flags of the `align` command."""

from jaxmatch.cli.common_flags import AddCommand, add_data_flags, add_result_flags, add_sources_flag


def add_commands(add_command: AddCommand) -> None:
    """Add the `align` command to the parser."""
    align = add_command(
        "align", "searching", "find altered or partial copies, in files, folders or stored indexes"
    )
    align.add_argument("query", metavar="QUERY", help="a file; each record in it is a query")
    add_data_flags(align)
    add_sources_flag(align)
    align.add_argument(
        "--max-speed-change",
        metavar="SHARE",
        help="0.05, 5%% or 100ppm, up to 10%% (default: 0.2%%; 0 if complex; 5%% for spectrograms)",
    )
    align.add_argument(
        "--max-frequency-offset",
        metavar="OFFSET",
        help="complex signals: 5kHz, or cycles a sample (default: 0)",
    )
    align.add_argument(
        "--min-length", metavar="LENGTH", help="the shortest stretch worth finding: 500, 10k or 2s"
    )
    add_result_flags(align, ("table", "tsv", "json", "bed", "paf"))
