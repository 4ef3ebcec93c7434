apiVersion: v1
kind: Service
metadata:
  name: {{ include "rvgal.name" . }}
  labels: {{- include "rvgal.labels" . | nindent 4 }}
spec:
  # Each worker is scraped at its own address, during a restore too.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "rvgal.workerLabels" . | nindent 4 }}
  ports:
    - {name: metrics, port: {{ .Values.metrics.port }}, targetPort: metrics}
