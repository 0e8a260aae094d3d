"""A simulation study as text."""

from hmjax.report.layout import fixed, number, paragraph, table
from hmjax.studies.recruitment import Study


def study_text(study: Study) -> str:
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
    header = [
        "parameter",
        "true",
        "bias",
        "RMSE",
        "RRMSE",
        "median error",
        "coverage",
        "finite",
        "intervals",
    ]
    note = (
        "Bias and RMSE are of the finite estimates: alpha and beta are infinite where a regime's "
        "recruitment is constant. Coverage is of the 95% Wald intervals that exist."
    )
    return "\n".join(
        [
            f"{study.name}: {total:,} simulated series, {how.starts} starts, seed {how.seed}",
            "",
            f"Selection by {'the bootstrap test' if how.bootstrap else 'AICc'}"
            + (", with AR(1) errors in one regime" if how.null == "ar1" else ""),
            table(["regimes", "selected", "statuses"], selections, ">><"),
            "",
            "With the true number of regimes",
            f"  Every year is in its true regime in {study.all_years_right:,} of {total:,} series; "
            f"{study.share_right:.1%} of all years are.",
            table(header, parameters, "<" + ">" * 8),
            paragraph(note, "  "),
        ]
    )
