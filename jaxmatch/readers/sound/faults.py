"""What the user is told about a recording that is not whole, from a file or from a pipe."""

CUT_SHORT = "it is cut short; what there is of it is searched"
NO_SOUND = "it has no sound to search"
ALL_DAMAGED = "cannot be decoded as audio: all of its sound is damaged"


def damaged(second: float, is_first: bool = True) -> str:
    """Describe damage or lost sound at this time."""
    return (
        f"damaged, or missing some sound, {'first' if is_first else 'again'} at {second:.1f} s. "
        "What follows is searched, but its times may be off"
    )


def track_left_out(number: int, has_decoder: bool) -> str:
    """Say why the sound track with this number, from 0, is not searched."""
    cause = "all of it is damaged" if has_decoder else "FFmpeg has no decoder for it"
    return f"sound track {number + 1} is left out, since {cause}; the rest is searched"


def left_unread(count: int) -> str:
    """Describe so many bytes after an uncompressed recording that are not sound, tags or chunks."""
    return f"{count:,} bytes after the sound that its header states were left unread"
