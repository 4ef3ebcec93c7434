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
          count by (job) (group by (job, partition) (rvgal_lag_records{job="rvgal"}))
          < count by (job) (group by (job, partition) (count_over_time(rvgal_lag_records{job="rvgal"}[1d])))
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: Some partitions have had no worker for 15 minutes.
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

      - alert: RvgalSeriesCapped
        expr: sum by (job) (rvgal_omitted_posteriors{job="rvgal"}) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: The cap on series hides some posteriors from the dashboard and the alerts.
          runbook: docs/monitoring.md#rvgalseriescapped
