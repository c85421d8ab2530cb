"""Every size at which the computation changes its way, and the limit on memory."""

import os

DEFAULT_LIMIT_GB = 8.0


def require_memory(numbers: float, purpose: str, remedy: str) -> None:
    """Refuse a step that needs more than the limit to hold `numbers` floats."""
    needed = 8 * numbers / 1e9
    setting = os.environ.get("IVTOOLS_MEMORY_GB", DEFAULT_LIMIT_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"IVTOOLS_MEMORY_GB must be a number; it is {setting!r}.") from None
    if needed > limit:
        raise ValueError(
            f"{purpose} needs about {needed:,.3g} GB of memory, and the limit is {limit:g} GB. "
            f"{remedy}, or raise the limit with the environment variable IVTOOLS_MEMORY_GB."
        )
