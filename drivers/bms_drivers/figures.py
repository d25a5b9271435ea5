"""Numbers in messages."""

MOST_EXTRA_DIGITS = 17  # tells any two doubles apart


def told_apart(value: float, limit: float, digits: int, kind: str = "g") -> tuple[str, str]:
    """A value in the format `.<digits><kind>`, and a limit; each with more digits if rounding would hide the breach."""
    for extra in range(MOST_EXTRA_DIGITS + 1):
        texts = f"{value:.{digits + extra}{kind}}", f"{limit:.{6 + extra}g}"
        shown, shown_limit = map(float, texts)
        if (shown > shown_limit, shown < shown_limit) == (value > limit, value < limit):
            break
    return texts
