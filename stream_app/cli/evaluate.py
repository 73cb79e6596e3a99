"""`slateblend evaluate`."""

import math
from typing import Any

import click

from stream_app.cli.options import budget_or_policy, file_options
from stream_app.cli.page_rules import page_rule_options, take_page_rules
from stream_app.files.options import ReadOptions
from stream_app.plurals import counted


@click.command()
@click.option("--impressions", metavar="FILE", required=True, help="The impression log.")
@click.option("--engagements", metavar="FILE", required=True, help="The engagement log.")
@click.option("--budget", metavar="SHARES", help="The target budget: music=60,podcast=40.")
@click.option("--policy", metavar="FILE", help="The target policy, or policies by scope.")
@click.option(
    "--strategy",
    type=click.Choice(["multinomial", "even"]),
    help="With --budget: the target's strategy.",
)
@page_rule_options
@click.option("--action", help="The action that counts as a reward.  [default: all but view]")
@click.option("--value", is_flag=True, help="Sum the engagements' values, rather than count them.")
@click.option(
    "--cap",
    metavar="VALUE",
    type=click.FloatRange(0, min_open=True),
    help="With --value: count a larger value as this much, which narrows the intervals.",
)
@click.option(
    "--min-age",
    metavar="TIME",
    help="Leave out slates served less than this long before the log ends, as in 2h. 0 keeps all.  "
    "[default: as the engagements' delays require]",
)
@click.option("--scope", help="Use only the slates that were made in this scope.")
@click.option("--arm", help="Use only the slates of this arm.")
@click.option("--policy-version", help="Use only the slates of this version of the logging policy.")
@click.option(
    "--sweep",
    metavar="TYPE",
    help="Also estimate a range of shares for this type, scaling the others in proportion.",
)
@click.option("--plot", metavar="FILE", help="Draw the sweep, as .png, .svg or .pdf.")
@click.option("--export", metavar="FILE", help="Write Open Bandit Pipeline's arrays, as .npz.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@file_options
def evaluate(impressions: str, engagements: str, reading: ReadOptions, **options: Any) -> None:
    """Estimate from logs what another budget would have earned (off-policy evaluation).

    \b
    Examples:
      slateblend tail impressions --dump | gzip >impressions.jsonl.gz
      slateblend tail engagements --dump | gzip >engagements.jsonl.gz
      slateblend evaluate --impressions impressions.jsonl.gz --engagements engagements.jsonl.gz \\
          --budget music=70,podcast=30 --action play --sweep podcast --plot sweep.png
    """
    if options["plot"] and not options["sweep"]:
        raise click.UsageError("--plot draws a sweep: give --sweep TYPE too")
    if options["cap"] is not None and not options["value"]:
        raise click.UsageError("--cap limits the engagements' values: give --value too")
    if [impressions, engagements, options["policy"]].count("-") > 1:
        raise click.UsageError("Only one file can be standard input")
    rules = take_page_rules(options)
    targets = budget_or_policy(
        options["budget"], options["policy"], options["strategy"], None, rules
    )

    from blending.evaluation.logged import CannotEvaluate
    from blending.evaluation.maturity import maturity_of
    from blending.names import canonical_name
    from stream_app.durations import parse_duration
    from stream_app.errors import UserError
    from stream_app.evaluation import run
    from stream_app.evaluation.export import ArrayExport
    from stream_app.evaluation.logs import JoinedLog, Reward
    from stream_app.files.inputs import open_records
    from stream_app.output import plots
    from stream_app.output.evaluation import Report
    from stream_app.output.terminal import printable, records_with_progress
    from stream_app.policy.warnings import rule_warnings

    run.check_targets(targets.policies)
    for name, policy in targets.policies.items():
        for warning in rule_warnings(name, policy):
            click.echo(printable(f"Warning: {warning}."), err=True)
    if options["plot"] and not plots.can_plot():
        raise UserError(plots.MISSING)
    action, swept, scope = (
        options[n] and canonical_name(options[n]) for n in ("action", "sweep", "scope")
    )
    if swept and not all(swept in policy.shares for policy in targets.policies.values()):
        raise UserError(f"--sweep names {swept!r}, which is not in the target's budget")
    typed_age = options["min_age"]
    min_age = None if typed_age is None else 0 if typed_age == "0" else parse_duration(typed_age)
    reward = Reward(action, options["value"], options["cap"] or math.inf)
    shares = run.SWEEP_SHARES if swept else ()
    selection = run.Selection(
        {"scope": scope, "arm": options["arm"], "version": options["policy_version"]}
    )
    with (
        open_records(impressions, "impressions", reading) as impressions_file,
        open_records(engagements, "engagements", reading) as engagements_file,
        JoinedLog(reward, selection) as log,
        ArrayExport() as export,
    ):
        log.load_engagements(records_with_progress(engagements_file))
        run.check_action(log, reward)
        log.load_impressions(records_with_progress(impressions_file))
        timeline = log.join()
        if min_age and not len(timeline.served):
            raise UserError("--min-age was given, but none of these impressions has a timestamp")
        maturity = maturity_of(timeline, min_age)
        one_pass = run.LogPass(
            targets,
            swept,
            shares,
            export if options["export"] else None,
            inherits_cap=options["policy"] is None and "max_per_group" not in rules,
        )
        one_pass.read(log.batches(), maturity.cutoff)
        result, *swept_results = one_pass.results(maturity)
        notes = list(run.notes_on(log, one_pass, maturity))
        if rejected := impressions_file.rejected + engagements_file.rejected:
            why = "[its dead letter says|their dead letters say] why"
            notes.append(counted(rejected, f"record[s] [was|were] rejected; {why}"))
        if isinstance(result, CannotEvaluate):
            raise UserError(
                "; ".join([f"the log cannot answer: {result}", *selection.choices(), *notes])
            )
        if options["export"]:
            export.save(options["export"])
    points = dict(zip(shares, swept_results, strict=True))
    young = None if maturity.missing is None and min_age is None else one_pass.young
    report = Report(result, [*result.notes, *notes], reward, swept, points, young)
    if options["plot"]:
        report.plot(options["plot"])
    report.print(options["as_json"])
