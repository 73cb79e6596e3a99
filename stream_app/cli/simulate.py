"""`slateblend simulate`."""

import click


@click.command()
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="Seed of the first run. Each further run adds 1.",
)
@click.option(
    "--runs",
    type=click.IntRange(1, 100),
    default=3,
    show_default=True,
    help="Number of independent simulated worlds.",
)
@click.option(
    "--days",
    type=click.IntRange(2, 365),
    default=8,
    show_default=True,
    help="Days to simulate in each run.",
)
@click.option(
    "--requests",
    type=click.IntRange(50, 100_000),
    default=600,
    show_default=True,
    help="Requests per day in each market.",
)
@click.option(
    "--out",
    metavar="FOLDER",
    default="simulation",
    show_default=True,
    help="Where to write the tables and plots.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def simulate(seed: int, runs: int, days: int, requests: int, out: str, as_json: bool) -> None:
    """Compare the strategies in a simulated world.

    The world has users of differing tastes, a fast and a slow content type, three markets, and a
    ranker that is retrained each day on its own clicks. Blending is run with and without
    personalisation. The tables go to standard output and, with the plots, into FOLDER. The plots
    need the `plots` extra.

    \b
    Example:
      slateblend simulate --runs 5 --out results
    """
    from pathlib import Path

    import msgspec
    from rich.progress import Progress

    from stream_app.output import plots
    from stream_app.output.terminal import console, print_json
    from stream_app.simulation import report, study
    from stream_app.simulation.world import MARKETS

    folder, screen = Path(out), console(stderr=True)
    folder.mkdir(parents=True, exist_ok=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as progress:
        task = progress.add_task(
            "Simulating", total=runs * (len(study.SIMULATED_STRATEGIES) * len(MARKETS) + 1)
        )
        results = [
            study.run_study(each, days, requests, lambda: progress.advance(task))
            for each in range(seed, seed + runs)
        ]
    tables = report.tables(results)
    (folder / "tables.md").write_text(tables, encoding="utf-8")
    if as_json:
        print_json({"simulated": True, "runs": msgspec.to_builtins(results)})
    else:
        click.echo(tables, nl=False)
    if plots.can_plot():
        report.draw(results, folder)
    screen.print(
        f"The tables and plots are in {folder}."
        if plots.can_plot()
        else f"No plots: {plots.MISSING}"
    )
