"""The comparison's tables and figures."""

import matplotlib.pyplot as plt
import numpy as np

from comparison.methods import NEAREST


def select(results, measure):
    return {
        key.split(":", 1)[1]: values for key, values in results.items() if key.startswith(measure)
    }


def label(name):
    return name + " †" * (name in NEAREST)


def print_tables(results, ensemble):
    brier, mcr = select(results, "brier"), select(results, "mcr")
    print(f"Mean (standard deviation) over {len(brier['cMLM'])} splits. †: nearest equivalent.\n")
    print(
        "| Method | Brier score | MCR | Splits with a lower Brier score than cMLM |\n"
        + "| --- " * 4
        + "|"
    )
    for name in brier:
        scores = " | ".join(f"{s.mean():.4f} ({s.std():.4f})" for s in (brier[name], mcr[name]))
        print(f"| {label(name)} | {scores} | {np.sum(brier[name] < brier['cMLM'])} |")
    for name, rfi in select(results, "rfi").items():
        print(f"\n{name}: {rfi.any(axis=0).sum()} members were ever selected. By mean RFI:")
        for index in np.argsort(-rfi.mean(axis=0), kind="stable")[:5]:
            print(f"{index + 1:>6} {rfi[:, index].mean():6.2f}%  {ensemble.members[index]}")


def draw(results, ensemble, folder):
    style = {
        "orientation": "horizontal",
        "flierprops": {"markersize": 2},
        "medianprops": {"color": "C0"},
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 6.5), sharey=True, layout="constrained")
    for ax, (measure, title) in zip(
        axes, {"brier": "Brier score", "mcr": "MCR"}.items(), strict=True
    ):
        scores = select(results, measure)
        ax.boxplot(list(scores.values()), **style)
        ax.axvspan(*np.quantile(scores["cMLM"], [0.25, 0.75]), color="C0", alpha=0.12)
        ax.set_xlabel(f"{title} (shaded: the middle half of cMLM)")
    axes[0].set_yticks(range(1, len(scores) + 1), map(label, scores))
    axes[0].invert_yaxis()
    figure.savefig(folder / "scores.png", dpi=100)

    importances = select(results, "rfi")
    figure, _ = plt.subplots(len(importances), figsize=(9, 8), sharex=True, layout="constrained")
    for ax, (name, rfi) in zip(figure.axes, importances.items(), strict=True):
        top = np.argsort(-rfi.mean(axis=0), kind="stable")[:10][::-1]
        ax.boxplot(
            rfi[:, top], tick_labels=[f"{i + 1}: {ensemble.members[i]}" for i in top], **style
        )
        ax.tick_params(axis="y", labelsize="small")
        ax.set_title(name)
    ax.set_xlabel("relative feature importance across splits (%)")
    figure.savefig(folder / "importance.png", dpi=100)
