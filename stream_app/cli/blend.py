"""`slateblend blend`."""

import sys
from pathlib import Path
from typing import Any

import click

from stream_app.cli.options import budget_or_policy, corrected, file_options
from stream_app.cli.page_rules import page_rule_options, take_page_rules
from stream_app.files.options import ReadOptions


@click.command()
@click.argument("file")
@click.option("--budget", metavar="SHARES", help="Shares for every request: music=70,podcast=30.")
@click.option("--policy", metavar="FILE", help="JSON or YAML: one policy, or policies by scope.")
@click.option("--strategy", metavar="NAME", help="With --budget: multinomial, even or score.")
@click.option("--personalize", metavar="X", help="With --budget: from 0 to 1, as in a policy.")
@page_rule_options
@click.option(
    "--probabilities",
    metavar="SHARES",
    help="Under hold or personalize: the logged probabilities to replay.",
)
@click.option("--seed", help="Seed of the random numbers.  [default: SLATEBLEND_SEED, or 0]")
@click.option(
    "--output",
    metavar="FILE",
    help="Write a row for each shown item, as .csv, .tsv, .parquet, .jsonl or .json.",
)
@file_options
def blend(
    file: str,
    budget: str | None,
    policy: str | None,
    strategy: str | None,
    probabilities: str | None,
    seed: str | None,
    personalize: str | None,
    output: str | None,
    reading: ReadOptions,
    **page_rules: Any,
) -> int:
    """Blend a file of candidates, with no servers.

    FILE is JSON, CSV, TSV or Parquet, a folder of such parts, or - for standard input. A table has
    a row for each candidate, in any order, with request_id, item_id, content_type and score.

    Impressions go to standard output, exactly as a worker would write them. A rejected record goes
    to standard error as a dead letter with its line number. Blending continues, and the exit status
    is then 1.

    A personalised policy learns from the file: first from its opening 1,000 records, which are
    therefore held back until then, and later from the records before each one.

    \b
    Examples:
      slateblend blend requests.jsonl --budget music=70,podcast=30
      slateblend blend day.jsonl.gz --policy policies.yaml >impressions.jsonl 2>rejected.jsonl
      slateblend blend scored.parquet --budget music=70,podcast=30 \\
          --column score=prediction --output slates.csv
    """
    if file == policy == "-":
        raise click.UsageError("FILE and --policy cannot both be standard input")

    if output is not None and _is_within(Path(output), Path(file)):
        raise click.UsageError("--output must not be FILE, or a file in that folder")

    from contextlib import ExitStack

    from stream_app.config.settings import load_settings
    from stream_app.events.dead_letters import InvalidRecord
    from stream_app.files.inputs import open_records
    from stream_app.files.tables.writer import open_table
    from stream_app.output.terminal import printable, records_with_progress
    from stream_app.plurals import counted
    from stream_app.policy.coverage import Coverage
    from stream_app.policy.warnings import policy_warnings
    from stream_app.serving.blender import blend_record
    from stream_app.serving.offline import OfflineBlender

    def say(note: str) -> None:
        click.echo(f"slateblend: {printable(note)}", err=True)

    policies = budget_or_policy(budget, policy, strategy, personalize, take_page_rules(page_rules))
    for scope, whole in policies.policies.items():
        for warning in policy_warnings(scope, whole):
            say(warning)
    if probabilities is not None:
        policies = corrected(policies, probabilities)
    salt = load_settings().seed if seed is None else seed
    learns = probabilities is None and any(each.personalizes for each in policies.with_arms())
    learner = OfflineBlender(policies, salt) if learns else None
    stdout, coverage, requests, untyped = sys.stdout.buffer, Coverage(), 0, 0
    with ExitStack() as files:
        source = files.enter_context(open_records(file, "candidates", reading))
        table = None if output is None else files.enter_context(open_table(output))
        # Flush after each record if the input is a pipe or the output a terminal, because someone
        # may be waiting for it.
        answer_at_once = source.size is None or stdout.isatty()
        records = records_with_progress(source, show=table is not None or not stdout.isatty())
        for record in learner.read_ahead(records) if learner else records:
            try:
                blended = (
                    learner.blend(record.payload)
                    if learner
                    else blend_record(record.payload, policies, salt)
                )
            except InvalidRecord as error:
                source.reject(error, record)
                continue
            coverage.observe(blended.impression)
            requests, untyped = requests + 1, untyped + blended.untyped_candidates
            if table is not None:
                table.write(blended.impression)
                continue
            stdout.write(blended.impression + b"\n")
            if answer_at_once:
                stdout.flush()

    for note in coverage.notes(policies):
        say(note)
    if untyped:
        say(f"left out {counted(untyped, 'candidate')} without a content_type")
    if learner and (plain := learner.note_on_plain_requests()):
        say(plain)
    if not requests and not source.rejected:
        say("the input holds no records")
    if table is not None:
        if any(each.propensity_matrix for each in policies.with_arms()):
            say("a table has no place for the propensity matrix: leave out --output to get it")
        say(
            f"wrote {counted(table.rows, 'row')} for {counted(requests, 'request')} to {output}"
            + f"; that leaves out {counted(table.empty_slates, 'empty slate')}"
            * bool(table.empty_slates)
        )
    return int(source.rejected > 0)


def _is_within(output: Path, file: Path) -> bool:
    """Return whether writing `output` would replace the input, or add a part to it."""
    return output.resolve().is_relative_to(file.resolve())
