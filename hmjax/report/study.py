"""A simulation study in words and tables."""

from hmjax.report.document import Document, Listing, Section
from hmjax.report.layout import fixed, number
from hmjax.studies.regimes import Study


def study_document(study: Study) -> Document:
    total, how = len(study.replicates), study.how
    selections = [
        [
            regimes,
            count,
            ", ".join(f"{n} {status}" for status, n in study.statuses[regimes].items()),
        ]
        for regimes, count in study.selected.items()
    ]
    if undecided := total - sum(study.selected.values()):
        selections.append(["none", undecided, ""])
    parameters = [
        [
            row.name,
            number(row.true),
            *(number(value, 3) for value in (row.bias, row.rmse, row.rrmse, row.median_error)),
            fixed(row.coverage, 3),
            row.finite,
            row.intervals,
        ]
        for row in study.summary().itertuples()
    ]
    header = ["parameter", "true", "bias", "RMSE", "RRMSE", "median error", "coverage"]
    note = (
        "Bias and RMSE are of the finite estimates: a curve's parameters can be infinite where it "
        "is flat or straight. Coverage is of the 95% Wald intervals that exist."
    )
    method = "the bootstrap test" if how.bootstrap else "AICc"
    years = (
        f"Every year is in its true regime in {study.all_years_right:,} of {total:,} series; "
        f"{study.share_right:.1%} of all years are."
    )
    found = (
        f"The true number of regimes, {study.regimes}, was selected by {method} in "
        f"{study.selected[study.regimes]:,} of {total:,} simulated series."
    )
    return Document(
        f"{study.name}: {total:,} simulated series, {how.starts} starts, seed {how.seed}",
        verdict=[found, f"With that number given: {years[0].lower()}{years[1:]}"],
        sections=[
            Section(
                f"Selection by {method}"
                + ", with AR(1) errors in one regime" * (how.null == "ar1"),
                [Listing(["regimes", "selected", "statuses"], selections, ">><")],
            ),
            Section(
                "With the true number of regimes",
                [years, Listing([*header, "finite", "intervals"], parameters, "<" + ">" * 8), note],
            ),
        ],
    )
