"""The columns of the papers' tables that differ from ours, and what is known of each."""

from typing import NamedTuple

PAPERS = {
    "mikusheva_sun_tables": "Mikusheva and Sun {}",
    "navjeevan_tables": "Navjeevan {}",
    "navjeevan_lasso_f": "Navjeevan, {}",
    "chao_tables": "Chao et al. {}",
    "ayyar_tables": "Ayyar et al. {}",
}


class Cause(NamedTuple):
    study: str
    cells: str  # a condition on the rows of `compare`
    text: str


CAUSES = [
    Cause(
        "mikusheva_sun_tables",
        "measure in ['mean_bias', 'mean_length']",
        "**Mikusheva and Sun: the outcome's scale. Cause unknown.** With ω the standard deviation "
        "of the LIML residuals, the design implies an OLS bias of 1.7ω/Var(s), or 0.07. The paper "
        "has 0.26, and its other biases and lengths are larger by about that factor or more. The "
        "variance, which its text names, would widen the gap. Scale changes no test's size. Means "
        "of LIML and JIVE do not exist, so those cells are erratic in any case.",
    ),
    Cause(
        "mikusheva_sun_tables",
        "measure in ['mean', 'unbounded']",
        "**Mikusheva and Sun: the strength. Cause unknown.** Their F − 1 is about 0.63 of ours "
        "at each size. [With the first stage scaled](#mikusheva-and-sun-rescaled) to their "
        "F̃, most of these cells agree.",
    ),
    Cause(
        "navjeevan_tables",
        "strength == 'weak' and method == 'thresholding_75'",
        "**Navjeevan: thresholding with weak instruments.** The published sizes are near "
        "sup-score's, so that branch decided more often than in our runs. A first stage of order "
        "1/n, where the text has 1/√n, fits them better.",
    ),
    Cause(
        "navjeevan_lasso_f",
        "method == 'relevant_f'",
        "**Navjeevan: the F of the ten relevant instruments.** The design as printed implies a "
        "mean of about 1 + 0.49·1′Σ1/10 = 4.67, and ours is that. We do not know what gave 5.234.",
    ),
    Cause(
        "chao_tables",
        "measure == 'rejection' and method in ['ijive1', 'ujive2013']",
        "**Chao et al.: two comparators' t-tests.** The paper does not give their standard errors. "
        "Ours are the defaults, which allow heterogeneous effects. "
        "The same estimators' biases and ranges agree.",
    ),
    Cause(
        "ayyar_tables",
        "method == 'ar'",
        "**Ayyar et al.: Anderson–Rubin.** With normal errors the F test is exact, so its size is "
        "5%. The published column is below that, for a reason that we do not know.",
    ),
    Cause(
        "ayyar_tables",
        "method == 'hlim'",
        "**Ayyar et al.: the HLIM t-test.** Our variance first purges x of its regression on the "
        "residual. Leaving that step out gives sizes near the published ones: with k = 30, δ² = 10 "
        "and ρ = 0.2 or 0.6, 2.1% and 8.1% in 1,500 samples, against their 1.6% and 8.1%.",
    ),
    Cause(
        "ayyar_tables",
        "table == 3",
        "**Ayyar et al.: the pre-tests.** Both follow the text, with second steps at the 2% level, "
        "and the MCLR pre-test then has a size near 2%. The published sizes are near 5%.",
    ),
]
