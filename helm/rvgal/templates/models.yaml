{{- if not .Values.existingModelsConfigMap }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "rvgal.name" . }}-models
  labels: {{- include "rvgal.labels" . | nindent 4 }}
data: {{- include "rvgal.models" . | nindent 2 }}
{{- end }}
