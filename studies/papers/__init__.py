"""The simulation studies of three papers, with our results beside theirs."""

import pandas as pd

from studies.papers import maadooliat, zhang_leng_tang, zhang_liu_li
from studies.running import Report, Settings

STUDIES = {
    "Zhang, Leng and Tang, Study 1": zhang_leng_tang.study_1,
    "Zhang, Leng and Tang, Study 2": zhang_leng_tang.study_2,
    "Zhang, Liu and Li, Study 1": zhang_liu_li.study_1,
    "Zhang, Liu and Li, Study 2": zhang_liu_li.study_2,
    "Maadooliat et al., Tables 1 and 2": maadooliat.risks,
}


def run(settings: Settings) -> Report:
    comparisons = {title: study(settings) for title, study in STUDIES.items()}
    overview = pd.DataFrame([own.overview() for own in comparisons.values()], list(comparisons))
    tables = {
        f"{title}: ours (Monte Carlo error) / theirs": own.side_by_side()
        for title, own in comparisons.items()
    }
    return Report(
        tables | {"Agreement with the papers": overview.rename_axis("study")},
        {title: own.replicates for title, own in comparisons.items()},
    )
