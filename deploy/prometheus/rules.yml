# These rules watch the workers and HTTP servers, which cannot report their own absence. Only
# SlateblendAlertFiring repeats the monitor's own notifications: drop it if you have set a receiver.
# docs/metrics.md says what to do about each alert.
groups:
  - name: slateblend
    rules:
      - alert: SlateblendNoBlendWorker
        # An installation that has had only HTTP servers for the last day needs no blend worker.
        expr: >-
          absent(slateblend_stall_seconds{role="blend"}) unless on () (
            last_over_time(slateblend_serve_connections[1d])
            unless on () last_over_time(slateblend_stall_seconds{role="blend"}[1d])
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No blend worker is running, so no slates are made.

      - alert: SlateblendNoLeader
        expr: absent(slateblend_leader == 1)
        for: 2m
        labels: {severity: error}
        annotations:
          summary: No monitor is evaluating the alert rules, so budgets can drift unseen.

      - alert: SlateblendStalled
        expr: slateblend_stall_seconds > 20
        for: 30s
        labels: {severity: error}
        annotations:
          summary: The {{ $labels.role }} agent on {{ $labels.instance }} is getting nowhere.

      - alert: SlateblendSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(slateblend_latency_seconds_bucket[5m]))) > 1
        for: 5m
        labels: {severity: error}
        annotations:
          summary: Over 1% of requests wait more than a second for their slate.

      - alert: SlateblendLagging
        # During a rebalance, two workers can report the same partition, hence the max.
        expr: sum by (job, role) (max by (job, role, topic, partition) (slateblend_consumer_lag_records)) > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} workers are more than 10,000 records behind.

      - alert: SlateblendPoliciesStale
        expr: slateblend_policy_age_seconds > 60 or slateblend_serve_policy_age_seconds > 60
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot read the policies, and keeps its last good ones."

      - alert: SlateblendNotCounting
        expr: slateblend_tallies_wait_seconds > 60
        labels: {severity: error}
        annotations:
          summary: Redis does not take the tallies of {{ $labels.instance }}, so budgets can drift unseen.

      - alert: SlateblendDefect
        expr: >-
          sum by (job) (increase(slateblend_dead_letters_total{reason="internal_error"}[10m])) > 0
          or sum by (job) (increase(slateblend_serve_dead_letters_total{reason="internal_error"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A defect in slateblend has turned records into dead letters.

      - alert: SlateblendDeliveriesStuck
        expr: max by (job, receiver) (slateblend_pending_deliveries) > 0
        for: 10m
        labels: {severity: error}
        annotations:
          summary: The {{ $labels.receiver }} receiver is not taking alerts.

      - alert: SlateblendAlertFiring
        expr: max by (job, kind) (slateblend_alerts_firing) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.kind }} alert is open; the dashboard has its scope and cause.

      - alert: SlateblendNoServer
        # It applies only to an installation that has had an HTTP server in the last day.
        expr: absent(slateblend_serve_connections) and on () last_over_time(slateblend_serve_connections[1d])
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No HTTP server is running, so page requests get no slates.

      - alert: SlateblendServeLosingRecords
        expr: sum by (job, instance, cause) (increase(slateblend_serve_lost_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} could not log some records ({{ $labels.cause }})."

      - alert: SlateblendServeKafkaUnavailable
        expr: slateblend_serve_kafka_wait_seconds > 60
        labels: {severity: error}
        annotations:
          summary: "{{ $labels.instance }} cannot write to Kafka, so its records wait in the spool."

      - alert: SlateblendServeSpoolGrowing
        # 100 MB is about a tenth of the default SLATEBLEND_SPOOL_MAX_BYTES.
        expr: slateblend_serve_spool_bytes > 100e6 and delta(slateblend_serve_spool_bytes[2m]) >= 0
        for: 1m
        labels: {severity: error}
        annotations:
          summary: The spool of {{ $labels.instance }} is over 100 MB, and is not shrinking.

      - alert: SlateblendServeSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(slateblend_serve_latency_seconds_bucket{route="blend"}[5m]))) > 0.05
        for: 5m
        labels: {severity: error}
        annotations:
          summary: Over 1% of HTTP requests wait more than 50 ms for their slate.

      - alert: SlateblendServeOverloaded
        expr: >-
          sum by (job) (
            rate(slateblend_serve_requests_total{status="503"}[5m])
            or rate(slateblend_serve_dropped_connections_total{cause="limit"}[5m])
          ) > 0.01 * sum by (job) (rate(slateblend_serve_requests_total[5m]))
        for: 2m
        labels: {severity: error}
        annotations:
          summary: Over 1% of HTTP requests are refused with 503.
