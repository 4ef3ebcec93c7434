{{- if .Values.metrics.prometheusRule.enabled }}
{{- $job := printf "job=%q" (include "rvgal.job" .) }}
{{- $group := first (.Files.Get "files/alerts.yaml" | replace "job=\"rvgal\"" $job | fromYaml).groups }}
{{- $rules := list }}
{{- range $group.rules }}
{{- if not (has .alert $.Values.metrics.prometheusRule.disabledAlerts) }}
{{- $_ := set .labels "namespace" $.Release.Namespace }}
{{- $rules = append $rules . }}
{{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "rvgal.name" . }}
  labels: {{- merge (include "rvgal.labels" . | fromYaml) .Values.metrics.prometheusRule.labels | toYaml | nindent 4 }}
spec:
  groups:
    - name: {{ $group.name }}
      rules: {{- toYaml $rules | nindent 8 }}
{{- end }}
