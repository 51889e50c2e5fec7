"""What a call asks of a search, beyond its queries and their threshold."""

from typing import Any, NamedTuple

from jaxmatch import checks
from jaxmatch.engine.scope import Scope
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind
from jaxmatch.units import Amount


class Options(NamedTuple):
    """The checked keywords of `Index.search` and `align`.

    Attributes:
        verify: Whether hits are compared with the data itself.
        top_k: How many of the best hits to keep, or None for all.
        exclusion: The distance within which only the best hit is kept, or None for the default.
        either_sign: Whether a negative correlation counts as a match too.
        scan: Whether to ignore the sketch, and compare every window with the data.
        scope: The keywords `records` and `within`.
        min_length: For `align` only: the shortest alignment to report, or None for the default.
    """

    verify: bool
    top_k: int | None
    exclusion: Amount | None
    either_sign: bool
    scan: bool
    scope: Scope
    min_length: Amount | None = None

    @classmethod
    def asked(
        cls,
        verify: Any = True,
        top_k: Any = None,
        exclusion: Any = None,
        either_sign: Any = False,
        scan: Any = False,
        records: Any = None,
        within: Any = None,
        min_length: Any = None,
    ) -> "Options":
        """Check and convert a caller's keywords."""
        if scan and not verify:
            raise InputError("a scan reads the data, so it cannot go with verification turned off")
        return cls(
            verify=bool(verify),
            top_k=None if top_k is None else checks.whole_number("top_k", top_k, 1),
            exclusion=None if exclusion is None else Amount.parse("exclusion", exclusion),
            either_sign=bool(either_sign),
            scan=bool(scan),
            scope=Scope.asked(records, within),
            min_length=None if min_length is None else Amount.parse("min_length", min_length),
        )

    def check_kind(self, kind: Kind) -> None:
        """Raise if an option has no meaning for this kind of data."""
        if self.either_sign and "mismatches" in kind.columns:
            raise InputError(f"either_sign does not apply to {kind.name} data")
