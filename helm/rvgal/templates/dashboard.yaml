{{- if .Values.metrics.dashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "rvgal.name" . }}-dashboard
  labels: {{- merge (include "rvgal.labels" . | fromYaml) .Values.metrics.dashboard.labels | toYaml | nindent 4 }}
data:
  rvgal.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
