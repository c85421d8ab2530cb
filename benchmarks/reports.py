"""The printed report on each real data set."""

import ivtools
from benchmarks.census import WITH_180
from benchmarks.harness import case
from ivtools import datasets

TARGET = {"seconds": 60, "gigabytes": 4}


def report(formula, data, cluster=None):
    def work():
        found = ivtools.Model.from_formula(formula, data, cluster=cluster).report()
        assert "not computed" not in str(found) and not found.withheld, str(found)
        return found.pvalue

    return work


@case("Report: census 180", **TARGET)
def census_report():
    return report(WITH_180, datasets.angrist_krueger())


@case("Report: movies, clustered by weekend", **TARGET)
def movies_report():
    weather = " + ".join(datasets.gilchrist_sands_instruments(48))
    formula = f"sales_2 ~ 1 | sales_1 ~ {weather}"
    return report(formula, datasets.gilchrist_sands(), "opening_saturday")


@case("Report: judges, clustered by date", **TARGET)
def judges_report():
    formula = "guilt ~ black + white | bailDate | jail3 ~ C(judge_pre)"
    return report(formula, datasets.bail_judges(), "bailDate")


@case("Report: judges, clustered by date, with two regressors", seconds=15, gigabytes=4)
def two_regressors_report():
    formula = "guilt ~ black + fel | bailDate | jail3 + jail3:fel ~ C(judge_pre) + C(judge_pre):fel"
    return report(formula, datasets.bail_judges(), "bailDate")


@case("Report: examiners", **TARGET)
def examiners_report():
    formula = "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ examiner"
    return report(formula, datasets.patent_examiners())
