"""Numbers as the report and its tables write them."""

UNKNOWN = "–"  # stands for a figure that does not exist


def number(value: float | None, unit: str = "", decimals: int = 0) -> str:
    """Write a figure that may be unknown. The `unit` follows directly, so it brings its own space."""
    if value is None:
        return UNKNOWN
    return f"{value:.{decimals}f}{unit}"


def percent(part: float, whole: float) -> str:
    """Write a share, which is never rounded to 0% or 100%: those mean none and all."""
    if not whole:
        return UNKNOWN
    share = 100 * part / whole
    if part in (0, whole):
        return f"{share:.0f}%"
    if part < whole / 1000:
        return "<0.1%"
    return f"{min(share, 99.9):.1f}%"
