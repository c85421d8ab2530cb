"""Every size at which the computation changes its way, and the limit on memory."""

import os

# Projections
SMALL = 1500  # distinct rows, or clusters: up to here one dense tile beats the factors
SMALL_MATRIX = 50_000  # numbers: below this, sparse storage costs more time than it saves
CHEAP_AS_DENSE = 500_000  # numbers: so few dummies are orthogonalised as dense columns
TOO_LARGE_TO_COPY = 5_000_000  # numbers: a larger matrix of the user's is used in place
WORTH_REUSING = 500  # dummies: a larger factorisation is extended, not begun again
NARROW = 128  # columns: so few are best multiplied out
DENSE_BASIS = 1_000_000  # numbers: up to here the lasso's columns are dense
STACKED_FOLDS = 8_000_000  # numbers: up to here they are also kept fold by fold

# Pairs of rows within clusters
PAIRS_PER_ROW, FEW_PAIRS = 10, 100_000  # up to the larger of these, pairs are taken one by one
STORED_PAIRS = 30_000_000  # blocks with more entries are always left in their factors
ROTATED_PAIRS = 5_000_000  # beyond this, and 20 to a row, clusters are rotated to fewer rows

# The jackknife matrix is stored whole up to so many rows
DENSE = 150
DENSE_IF_ENTANGLED = 3000  # with two clusterings, or with clusters and many controls

# Approximations begin above
LARGE = 200_000  # distinct rows
LARGE_IF_CROSSED = 1_500_000  # distinct rows times columns, if sets of dummies cross
CHEAP_PRODUCTS = 300_000  # rows times clusters, where each cluster costs a product with A
COSTLY_EQUATION = 4_000_000  # pairs within clusters times the controls that are not absorbed

# and they are refined to
SOLVER_TOLERANCE = 1e-3  # the sum of the residuals' sizes, over the target's
PROBE_TOLERANCE = 5e-3  # a relative standard error
MOST_PROBES = 256
ROWS_IF_UNSETTLED = 20_000  # if so many probes are too few, up to here the sums go row by row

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
