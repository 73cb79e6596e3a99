"""`slateblend blend`."""

import sys

import click

from stream_app.cli.options import budget_or_policy, corrected


@click.command()
@click.argument("file")
@click.option("--budget", metavar="SHARES", help="Shares for every request: music=70,podcast=30.")
@click.option("--policy", metavar="FILE", help="JSON or YAML: one policy, or policies by scope.")
@click.option("--strategy", metavar="NAME", help="With --budget: multinomial, even or score.")
@click.option("--personalize", metavar="X", help="With --budget: from 0 to 1, as in a policy.")
@click.option(
    "--probabilities",
    metavar="SHARES",
    help="Under hold or personalize: the logged probabilities to replay.",
)
@click.option("--seed", help="Seed of the random numbers.  [default: SLATEBLEND_SEED, or 0]")
def blend(
    file: str,
    budget: str | None,
    policy: str | None,
    strategy: str | None,
    probabilities: str | None,
    seed: str | None,
    personalize: str | None,
) -> int:
    """Blend a file of candidates, with no servers.

    FILE is JSON Lines or a JSON array, gzipped or not, or - for standard input. Impressions go to
    standard output, exactly as a worker would write them. A rejected record goes to standard error
    as a dead letter with its line number. Blending continues, and the exit status is then 1.

    A personalised policy learns from the file: first from its opening 1,000 records, which are
    therefore held back until then, and later from the records before each one.

    \b
    Examples:
      slateblend blend requests.jsonl --budget music=70,podcast=30
      slateblend blend day.jsonl.gz --policy policies.yaml >impressions.jsonl 2>rejected.jsonl
    """
    if file == policy == "-":
        raise click.UsageError("FILE and --policy cannot both be standard input")

    from stream_app.config.settings import load_settings
    from stream_app.events.dead_letters import InvalidRecord, dead_letter
    from stream_app.files.text import TextSource
    from stream_app.output.terminal import records_with_progress
    from stream_app.serving.blender import blend_record
    from stream_app.serving.offline import OfflineBlender

    policies = budget_or_policy(budget, policy, strategy, personalize)
    if probabilities is not None:
        policies = corrected(policies, probabilities)
    salt = load_settings().seed if seed is None else seed
    output, rejected, line = sys.stdout.buffer, False, 0
    learns = probabilities is None and any(each.personalizes for each in policies.with_arms())
    learner = OfflineBlender(policies, salt) if learns else None
    with TextSource(file) as source:
        # Flush after each record if the input is a pipe or the output a terminal, because someone
        # may be waiting for it.
        answer_at_once = source.size is None or output.isatty()
        records = records_with_progress(source, show=not output.isatty())
        for line, payload in learner.read_ahead(records) if learner else records:
            try:
                blended = (
                    learner.blend(payload) if learner else blend_record(payload, policies, salt)
                )
                output.write(blended.impression + b"\n")
            except InvalidRecord as error:
                rejected = True
                print(dead_letter(error, payload, line=line).decode(), file=sys.stderr)
            if answer_at_once:
                output.flush()
    if learner and (note := learner.note_on_plain_requests()):
        click.echo(f"slateblend: {note}", err=True)
    if not line:
        click.echo("slateblend: the input holds no records", err=True)
    return int(rejected)
