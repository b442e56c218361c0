"""How often reversible jump finds the true model, what it costs, and whether chains agree."""

import numpy as np
from vine_common import named_tables, print_table, run_parts, timed_fit, warm_up

import lossbayes as lb

MODELS, DATA_SETS = (960, 842, 63, 0), 10


def recover(job, random_seed):
    model, run = job
    table = lb.thesis_experiment(model=model, random_seed=random_seed)
    # Three chains start from the full, the empty and a random model.
    options = {"margins": "empirical", "select": True, "chains": 3, "draws": 400, "tune": 300}
    fit, _ = timed_fit(table, bins=table.attrs["edges"], random_seed=random_seed, **options | run)
    gap = (fit.inclusion["highest_chain"] - fit.inclusion["lowest_chain"]).max()
    return fit.best_model == model, fit.models(None)["probability"].get(model, 0), gap


def recovery_rows(run):
    jobs = {(model, number): (model, run) for model in MODELS for number in range(DATA_SETS)}
    results = lb.run_batch(recover, jobs, random_seed=1).results
    for model in MODELS:
        found, probability, gap = np.array([results[model, k] for k in range(DATA_SETS)]).T
        yield [
            model,
            f"{found.sum():.0f} of {DATA_SETS}",
            f"{np.median(probability):.2f}",
            f"{gap.max():.2f}",
        ]


def cost_rows(run):
    for model in (1023, 842):
        table = lb.thesis_experiment(model=model, random_seed=1)
        full, chosen = (
            timed_fit(table, bins=table.attrs["edges"], select=select, **run)[1]
            for select in (False, True)
        )
        yield [model, f"{full:.1f}", f"{chosen:.1f}", f"{chosen / full:.2f}"]


def agreement_rows(paths, run):
    for name, table in named_tables(paths):
        fit, _ = timed_fit(table, select=True, **run)
        pairs, jumps = fit.inclusion, fit.jumps["acceptance"]
        gap = (pairs["highest_chain"] - pairs["lowest_chain"]).max()
        yield [
            name,
            len(pairs),
            f"{gap:.3f}",
            f"{jumps['birth']:.1%}",
            f"{jumps['death']:.1%}",
        ]


def recovery(arguments):
    warm_up(select=True)
    header = ["True model", "Most probable in", "Its median probability"]
    print_table([*header, "Largest gap between chains"], recovery_rows(arguments.run))


def cost(arguments):
    warm_up()
    warm_up(select=True)
    header = ["Data from model", "Full fit, s", "Selection, s", "Ratio"]
    print_table(header, cost_rows(arguments.run))


def agreement(arguments):
    header = ["Table", "Pairs", "Largest gap between chains", "Births accepted", "Deaths accepted"]
    print_table(header, agreement_rows(arguments.file, arguments.run))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (recovery, cost, agreement)})
