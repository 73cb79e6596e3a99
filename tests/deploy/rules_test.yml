# For `promtool test rules`. Each rule has a moment at which it fires, and one at which it must not.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 30s
tests:
  - name: the workers become unavailable
    interval: 1m
    input_series:
      - {series: 'slateblend_stall_seconds{job="s", instance="a", role="blend"}', values: 1x5 stale}
      - {series: 'slateblend_leader{job="s", instance="b"}', values: 1x2 0x10}
      - {series: 'slateblend_leader{job="s", instance="c"}', values: 0x2 1x2 0x7}
    alert_rule_test:
      - {eval_time: 7m, alertname: SlateblendNoBlendWorker}
      - eval_time: 9m
        alertname: SlateblendNoBlendWorker
        exp_alerts:
          - exp_labels: {severity: critical, role: blend}
            exp_annotations: {summary: "No blend worker is running, so no slates are made."}
      - {eval_time: 6m, alertname: SlateblendNoLeader}
      - eval_time: 9m
        alertname: SlateblendNoLeader
        exp_alerts:
          - exp_labels: {severity: error}
            exp_annotations: {summary: "No monitor is evaluating the alert rules, so budgets can drift unseen."}

  - name: a worker loses its servers
    interval: 1m
    input_series:
      - {series: 'slateblend_stall_seconds{job="s", instance="a", role="blend"}', values: 1 15 1 30 90}
      - {series: 'slateblend_policy_age_seconds{job="s", instance="a"}', values: 0 0 5 65 125}
      - {series: 'slateblend_tallies_wait_seconds{job="s", instance="a"}', values: 0 0 5 65 125}
    alert_rule_test:
      - {eval_time: 2m, alertname: SlateblendNotCounting}
      - eval_time: 3m
        alertname: SlateblendNotCounting
        exp_alerts:
          - exp_labels: {severity: error, job: s, instance: a}
            exp_annotations: {summary: "Redis does not take the tallies of a, so budgets can drift unseen."}
      - {eval_time: 2m, alertname: SlateblendStalled}
      - eval_time: 4m
        alertname: SlateblendStalled
        exp_alerts:
          - exp_labels: {severity: error, job: s, instance: a, role: blend}
            exp_annotations: {summary: The blend agent on a is getting nowhere.}
      - {eval_time: 2m, alertname: SlateblendPoliciesStale}
      - eval_time: 3m
        alertname: SlateblendPoliciesStale
        exp_alerts:
          - exp_labels: {severity: warning, job: s, instance: a}
            exp_annotations: {summary: "a cannot read the policies, and keeps its last good ones."}

  - name: overload, and a partition that two workers report
    interval: 1m
    input_series:
      - {series: 'slateblend_latency_seconds_bucket{job="s", le="1.0"}', values: 0+1000x10 10900+900x20}
      - {series: 'slateblend_latency_seconds_bucket{job="s", le="2.5"}', values: 0+1000x31}
      - {series: 'slateblend_latency_seconds_bucket{job="s", le="+Inf"}', values: 0+1000x31}
      - {series: 'slateblend_consumer_lag_records{job="s", instance="a", role="blend", topic="t", partition="0"}', values: 6000x30}
      - {series: 'slateblend_consumer_lag_records{job="s", instance="b", role="blend", topic="t", partition="0"}', values: 6000x30}
      - {series: 'slateblend_consumer_lag_records{job="s", instance="b", role="blend", topic="t", partition="1"}', values: 0x10 6000x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: SlateblendSlow}
      - eval_time: 20m
        alertname: SlateblendSlow
        exp_alerts:
          - exp_labels: {severity: error, job: s}
            exp_annotations: {summary: Over 1% of requests wait more than a second for their slate.}
      - {eval_time: 10m, alertname: SlateblendLagging}
      - eval_time: 20m
        alertname: SlateblendLagging
        exp_alerts:
          - exp_labels: {severity: warning, job: s, role: blend}
            exp_annotations: {summary: "The blend workers are more than 10,000 records behind."}

  - name: defects, and alerts that do not get out
    interval: 1m
    input_series:
      - {series: 'slateblend_dead_letters_total{job="s", reason="invalid_json"}', values: 0+5x20}
      - {series: 'slateblend_dead_letters_total{job="s", reason="internal_error"}', values: 0x10 1x10}
      - {series: 'slateblend_pending_deliveries{job="s", receiver="slack"}', values: 1 1 0 2x17}
      - {series: 'slateblend_alerts_firing{job="s", kind="budget_drift"}', values: 0x10 2x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: SlateblendDefect}
      - eval_time: 12m
        alertname: SlateblendDefect
        exp_alerts:
          - exp_labels: {severity: warning, job: s}
            exp_annotations: {summary: A defect in slateblend has turned records into dead letters.}
      - {eval_time: 12m, alertname: SlateblendDeliveriesStuck}
      - eval_time: 14m
        alertname: SlateblendDeliveriesStuck
        exp_alerts:
          - exp_labels: {severity: error, job: s, receiver: slack}
            exp_annotations: {summary: The slack receiver is not taking alerts.}
      - {eval_time: 10m, alertname: SlateblendAlertFiring}
      - eval_time: 12m
        alertname: SlateblendAlertFiring
        exp_alerts:
          - exp_labels: {severity: warning, job: s, kind: budget_drift}
            exp_annotations: {summary: A budget_drift alert is open; the dashboard has its scope and cause.}

  - name: an installation with only an HTTP server, which then stops
    interval: 1m
    input_series:
      - {series: 'slateblend_serve_connections{job="s", instance="h"}', values: 0x10 stale}
      - {series: 'slateblend_stall_seconds{job="s", instance="m", role="monitor"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: SlateblendNoBlendWorker}
      - {eval_time: 15m, alertname: SlateblendNoBlendWorker}
      - {eval_time: 10m, alertname: SlateblendNoServer}
      - eval_time: 15m
        alertname: SlateblendNoServer
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No HTTP server is running, so page requests get no slates."}

  - name: an HTTP server does not hide the loss of the blend workers
    interval: 1m
    input_series:
      - {series: 'slateblend_serve_connections{job="s", instance="h"}', values: 0x20}
      - {series: 'slateblend_stall_seconds{job="s", instance="a", role="blend"}', values: 1x5 stale}
    alert_rule_test:
      - {eval_time: 5m, alertname: SlateblendNoBlendWorker}
      - eval_time: 10m
        alertname: SlateblendNoBlendWorker
        exp_alerts:
          - exp_labels: {severity: critical, role: blend}
            exp_annotations: {summary: "No blend worker is running, so no slates are made."}

  - name: an installation with only workers
    interval: 1m
    input_series:
      - {series: 'slateblend_stall_seconds{job="s", instance="a", role="blend"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 15m, alertname: SlateblendNoServer}

  - name: an HTTP server loses Kafka and Redis, fills its spool, and recovers
    interval: 1m
    input_series:
      - {series: 'slateblend_serve_kafka_wait_seconds{job="s", instance="h"}', values: 0 0 30+60x10 0x5}
      - {series: 'slateblend_serve_policy_age_seconds{job="s", instance="h"}', values: 0 0 30+60x10 0x5}
      - {series: 'slateblend_serve_spool_bytes{job="s", instance="h"}', values: 0 0 0+100000000x10 800000000-100000000x5}
      - {series: 'slateblend_serve_lost_total{job="s", instance="h", topic="impressions", cause="full"}', values: 0x11 50x6}
    alert_rule_test:
      - {eval_time: 2m, alertname: SlateblendServeKafkaUnavailable}
      - eval_time: 3m
        alertname: SlateblendServeKafkaUnavailable
        exp_alerts:
          - exp_labels: {severity: error, job: s, instance: h}
            exp_annotations: {summary: "h cannot write to Kafka, so its records wait in the spool."}
      - {eval_time: 2m, alertname: SlateblendPoliciesStale}
      - eval_time: 3m
        alertname: SlateblendPoliciesStale
        exp_alerts:
          - exp_labels: {severity: warning, job: s, instance: h}
            exp_annotations: {summary: "h cannot read the policies, and keeps its last good ones."}
      - {eval_time: 3m, alertname: SlateblendServeSpoolGrowing}
      - eval_time: 6m
        alertname: SlateblendServeSpoolGrowing
        exp_alerts:
          - exp_labels: {severity: error, job: s, instance: h}
            exp_annotations: {summary: "The spool of h is over 100 MB, and is not shrinking."}
      - {eval_time: 16m, alertname: SlateblendServeSpoolGrowing}
      - {eval_time: 11m, alertname: SlateblendServeLosingRecords}
      - eval_time: 13m
        alertname: SlateblendServeLosingRecords
        exp_alerts:
          - exp_labels: {severity: critical, job: s, instance: h, cause: full}
            exp_annotations: {summary: "h could not log some records (full)."}

  - name: an HTTP server is overloaded, and has a defect
    interval: 1m
    input_series:
      - {series: 'slateblend_serve_latency_seconds_bucket{job="s", route="blend", le="0.05"}', values: 0+1000x10 10900+900x20}
      - {series: 'slateblend_serve_latency_seconds_bucket{job="s", route="blend", le="0.1"}', values: 0+1000x31}
      - {series: 'slateblend_serve_latency_seconds_bucket{job="s", route="blend", le="+Inf"}', values: 0+1000x31}
      - {series: 'slateblend_serve_requests_total{job="s", route="blend", status="200"}', values: 0+1000x31}
      - {series: 'slateblend_serve_requests_total{job="s", route="blend", status="503"}', values: 0+7x31}
      - {series: 'slateblend_serve_dropped_connections_total{job="s", cause="limit"}', values: 0x10 7+7x20}
      - {series: 'slateblend_serve_dead_letters_total{job="s", reason="internal_error"}', values: 0x10 1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: SlateblendServeSlow}
      - eval_time: 20m
        alertname: SlateblendServeSlow
        exp_alerts:
          - exp_labels: {severity: error, job: s}
            exp_annotations: {summary: "Over 1% of HTTP requests wait more than 50 ms for their slate."}
      - {eval_time: 10m, alertname: SlateblendServeOverloaded}
      - eval_time: 20m
        alertname: SlateblendServeOverloaded
        exp_alerts:
          - exp_labels: {severity: error, job: s}
            exp_annotations: {summary: "Over 1% of HTTP requests are refused with 503."}
      - {eval_time: 10m, alertname: SlateblendDefect}
      - eval_time: 12m
        alertname: SlateblendDefect
        exp_alerts:
          - exp_labels: {severity: warning, job: s}
            exp_annotations: {summary: "A defect in slateblend has turned records into dead letters."}
