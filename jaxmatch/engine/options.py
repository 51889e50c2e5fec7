"""What a call asks of a search, beyond its queries and their threshold."""

from typing import Any, NamedTuple

from jaxmatch import checks
from jaxmatch.engine.scope import Scope
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind
from jaxmatch.units import Amount


class Options(NamedTuple):
    """`Index.search`'s keywords of the same names, checked, and `align`'s `min_length`.

    `scope` is `records` and `within`.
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
            bool(verify),
            None if top_k is None else checks.whole_number("top_k", top_k, 1),
            None if exclusion is None else Amount.parse("exclusion", exclusion),
            bool(either_sign),
            bool(scan),
            Scope.asked(records, within),
            None if min_length is None else Amount.parse("min_length", min_length),
        )

    def check_kind(self, kind: Kind) -> None:
        """Raise if an option has no meaning for this kind of data."""
        if self.either_sign and "mismatches" in kind.columns:
            raise InputError(f"either_sign does not apply to {kind.name} data")
