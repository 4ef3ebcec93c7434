{{- if .Values.metrics.prometheusRule.enabled }}
{{- $job := printf "job=%q" (include "rvgal.job" .) }}
{{- $group := first (.Files.Get "files/alerts.yaml" | replace "job=\"rvgal\"" $job | fromYaml).groups }}
{{- $rules := list }}
{{- range $group.rules }}
{{- if not (has .alert $.Values.metrics.prometheusRule.disabledAlerts) }}
{{- $_ := set .labels "namespace" $.Release.Namespace }}
{{- if eq .alert "RvgalQuestion" }}
{{- $set := $.Values.metrics.prometheusRule.questions }}
{{- $expr := .expr | replace "> 0.99" (printf "> %v" $set.threshold) | replace ">= 20" (printf ">= %v" $set.minGroups) }}
{{- $_ := set . "expr" ($expr | replace "\".+\"" (printf "%q" $set.names)) }}
{{- end }}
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
