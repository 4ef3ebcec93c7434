{{- if .Values.serve.enabled }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "rvgal.name" . }}-serve
  labels: {{- include "rvgal.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "rvgal.releaseLabels" . | nindent 4 }}
    app.kubernetes.io/component: server
  ports:
    - {name: http, port: {{ .Values.serve.port }}, targetPort: http}
{{- end }}
