"""Write docs/losses.xlsx, the tutorial's spreadsheet. Its losses are simulated."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from scipy import stats

import lossbayes as lb

TARGET = Path(__file__).resolve().parent.parent / "docs" / "losses.xlsx"
# Each cell's share of months with no loss, and its losses in the other months.
CELLS = {
    "Theft": (0.0, stats.lognorm(0.5, scale=18)),
    "Water damage": (0.2, stats.lognorm(0.9, scale=12)),
    "Fire": (0.6, stats.genpareto(0.35, scale=40)),
}


def losses(months: int, seed: int) -> pd.DataFrame:
    u = lb.DVine([0.2, 0.5, 0.1], nu=6).rvs(months, random_state=seed)
    amounts = {
        name: size.ppf(np.maximum(column - quiet, 0) / (1 - quiet))
        for (name, (quiet, size)), column in zip(CELLS.items(), u.T, strict=True)
    }
    return pd.DataFrame(amounts).round(1)


def main() -> None:
    table = losses(120, seed=1)
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Losses"
    sheet.append(["Property losses by month, in thousands (simulated)"])
    sheet.append([])
    sheet.append(["Month", *CELLS, "Total"])
    for month, row in zip(pd.date_range("2016", periods=120, freq="MS"), table.values, strict=True):
        sheet.append([month.date(), *row, round(row.sum(), 1)])
        sheet.cell(sheet.max_row, 1).number_format = "mmm yyyy"
    sheet.append(["Total", *table.sum().round(1), round(table.values.sum(), 1)])
    for letter in "ABCDE":
        sheet.column_dimensions[letter].width = 14
    book.save(TARGET)
    years = losses(12 * 500_000, seed=2).to_numpy().reshape(-1, 12 * len(CELLS)).sum(axis=1)
    print(f"The true 99% VaR of a year's total is {np.quantile(years, 0.99):,.0f}")


if __name__ == "__main__":
    main()
