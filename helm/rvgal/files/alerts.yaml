# Each alert has an entry in docs/monitoring.md. The chart puts its release's job in place of the one named here.
groups:
  - name: rvgal
    rules:
      - alert: RvgalDown
        expr: absent(up{job="rvgal"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker answers, so no posterior is being updated.
          runbook: docs/monitoring.md#rvgaldown

      - alert: RvgalNotReady
        expr: up{job="rvgal"} unless on (job, instance) rvgal_ready{job="rvgal"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} has not been ready for 15 minutes.
          runbook: docs/monitoring.md#rvgalnotready

      - alert: RvgalPartitionsUnread
        expr: |
          group by (job, partition) (count_over_time(rvgal_lag_records{job="rvgal"}[1d]))
          unless on (job, partition) rvgal_lag_records{job="rvgal"}
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: Partition {{ $labels.partition }} has had no worker for 15 minutes.
          runbook: docs/monitoring.md#rvgalpartitionsunread

      - alert: RvgalStalled
        expr: |
          sum by (job, instance) (rvgal_lag_records{job="rvgal"}) > 0
          and on (job, instance) increase(rvgal_commits_total{job="rvgal"}[5m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Worker {{ $labels.instance }} has input waiting and commits nothing.
          runbook: docs/monitoring.md#rvgalstalled

      - alert: RvgalKafkaUnreachable
        expr: min by (job, topic, partition) (rvgal_unreachable_seconds{job="rvgal"}) > 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker can reach partition {{ $labels.partition }} of {{ $labels.topic }}.
          runbook: docs/monitoring.md#rvgalkafkaunreachable

      - alert: RvgalPartitionStalled
        expr: max by (job, topic, partition) (rvgal_stalled_seconds{job="rvgal"}) > 300
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Input waits in partition {{ $labels.partition }} of {{ $labels.topic }}, and none is being committed.
          runbook: docs/monitoring.md#rvgalpartitionstalled

      - alert: RvgalPartitionBlocked
        expr: max by (job, topic, partition) (rvgal_blocked_seconds{job="rvgal"}) > 300
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An open transaction holds up partition {{ $labels.partition }} of {{ $labels.topic }}.
          runbook: docs/monitoring.md#rvgalpartitionblocked

      - alert: RvgalInputLagGrowing
        expr: |
          sum by (job, model) (max by (job, model, partition) (rvgal_input_lag_records{job="rvgal"})) > 100000
          and deriv(sum by (job, model) (max by (job, model, partition) (rvgal_input_lag_records{job="rvgal"}))[10m:30s]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The input topic of {{ $labels.model }} fills faster than the workers read it.
          runbook: docs/monitoring.md#rvgalinputlaggrowing

      - alert: RvgalLagGrowing
        expr: |
          sum by (job) (max by (job, partition) (rvgal_lag_records{job="rvgal"})) > 10000
          and deriv(sum by (job) (max by (job, partition) (rvgal_lag_records{job="rvgal"}))[10m:30s]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Records arrive faster than the workers apply them.
          runbook: docs/monitoring.md#rvgallaggrowing

      - alert: RvgalRejections
        expr: sum by (job, reason) (increase(rvgal_rejected_records_total{job="rvgal"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Records were rejected as {{ $labels.reason }}.
          runbook: docs/monitoring.md#rvgalrejections

      - alert: RvgalUnsettled
        expr: max by (job, model, by) (rvgal_settled{job="rvgal"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A posterior of {{ $labels.model }} has not settled for 30 minutes.
          runbook: docs/monitoring.md#rvgalunsettled

      - alert: RvgalParameterShifted
        expr: |
          abs(
            avg by (job, model, by, parameter) (rvgal_parameter_mean{job="rvgal"})
            - avg by (job, model, by, parameter) (rvgal_parameter_mean{job="rvgal"} offset 1h)
          ) > 3 * sqrt(
            avg by (job, model, by, parameter) (rvgal_parameter_sd{job="rvgal"}) ^ 2
            + avg by (job, model, by, parameter) (rvgal_parameter_sd{job="rvgal"} offset 1h) ^ 2
          )
        for: 10m
        labels: {severity: info}
        annotations:
          summary: In an hour, {{ $labels.parameter }} of {{ $labels.model }} has moved by more than its uncertainty explains.
          runbook: docs/monitoring.md#rvgalparametershifted

      - alert: RvgalQuestion
        # The chart replaces the three values below. Both sides come from one scrape of one worker.
        expr: |
          max by (job, model, by, question) (
            rvgal_question_probability{job="rvgal", question=~".+"} > 0.99
            and on (job, instance, model, by) rvgal_settled{job="rvgal"} == 1
            and on (job, instance, model, by) rvgal_groups{job="rvgal"} >= 20
          )
        keep_firing_for: 5m
        labels: {severity: info}
        annotations:
          summary: The probability of {{ $labels.question }} in {{ $labels.model }} has passed its threshold.
          runbook: docs/monitoring.md#rvgalquestion

      - alert: RvgalSeriesCapped
        expr: sum by (job) (rvgal_omitted_posteriors{job="rvgal"}) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: The cap on series hides some posteriors from the dashboard and the alerts.
          runbook: docs/monitoring.md#rvgalseriescapped
