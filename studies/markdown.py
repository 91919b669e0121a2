"""Tables as Markdown, which reads well in a terminal and goes straight into the docs."""

import pandas as pd


def markdown(table: pd.DataFrame) -> str:
    flat = table.reset_index()
    rows = [[str(name) for name in flat.columns]]
    rows += [[_cell(value) for value in row] for row in flat.itertuples(index=False)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)
