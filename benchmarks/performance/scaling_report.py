"""The tables and the plot of `benchmarks.performance.scaling`, from its measured times."""

import pandas as pd
from matplotlib.figure import Figure

PARTS = ["emulating", "scoring", "fitting", "communicating", "retraining", "waiting", "other"]


def report(times, out):
    """Write `scaling.md` and `scaling.png` into `out`, and return the text."""
    times = times.reindex(columns=times.columns.union(PARTS, sort=False)).fillna(0)
    times["other"] = times["total"] - times[PARTS[:-1]].sum(axis=1)
    # The middle repeat whole, so that its parts add up.
    middle = [each.sort_values("total").iloc[len(each) // 2] for _, each in times.groupby(["series", "ranks"])]
    series = {name: rows.set_index("ranks") for name, rows in pd.DataFrame(middle).groupby("series")}
    tables = {}
    if "strong" in series:
        for name in sorted(series.keys() - {"training"}):
            tables[f"{name.capitalize()} scaling: seconds on rank 0"] = calibration_table(series[name])
        plot(series, out / "scaling.png")
    if "training" in series:
        tables["Training: seconds"] = training_table(series["training"])
    text = "\n".join(f"## {title}\n\n{markdown(table)}" for title, table in tables.items())
    (out / "scaling.md").write_text(text)
    return text


def calibration_table(rows):
    table = rows[["particles", "proposals", *PARTS, "total", "others waiting", "proposal rounds"]].copy()
    for name, column in (("whole", "total"), ("proposing", "proposal rounds")):
        rate = rows["proposals"] / rows[column]
        table[f"{name}, x"] = rate / rate[1]
    return table


def training_table(rows):
    table = rows[["steps", "stepping", "total"]].copy()
    rate = rows["steps"] / rows["stepping"]
    return table.assign(**{"steps, x": rate / rate[1], "whole, x": rows["total"][1] / rows["total"]})


def markdown(table):
    def cell(name, value):
        counts = name in ("ranks", "particles", "proposals", "steps")
        return f"{value:.{0 if counts else 2 if name.endswith('x') or abs(value) < 1 else 1}f}"

    table = table.reset_index()
    rows = [[cell(name, value) for name, value in row.items()] for row in table.to_dict("records")]
    lines = [list(table.columns), ["---:"] * len(table.columns), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(series, path):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    strong, weak, speed = figure.subplots(1, 3)
    for axes, name in zip((strong, weak), sorted(series.keys() - {"training"}), strict=False):
        series[name][PARTS].plot.bar(stacked=True, ax=axes, rot=0, legend=False)
        axes.set(title=f"{name.capitalize()} scaling", ylabel="seconds on rank 0")
    figure.legend(*strong.get_legend_handles_labels(), loc="outside lower center", ncols=len(PARTS))
    table = calibration_table(series["strong"])
    speed.plot(table.index, table.index, "k:", label="ideal")
    speed.plot(table["proposing, x"], "o-", label="proposing and scoring")
    speed.plot(table["whole, x"], "s-", label="whole calibration")
    if "training" in series:
        speed.plot(training_table(series["training"])["steps, x"], "^-", label="training steps")
    speed.set(title="Speed-up", xlabel="ranks", xticks=table.index)
    speed.legend()
    figure.savefig(path, dpi=90)
