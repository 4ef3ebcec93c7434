{{- $serve := .Values.serve }}
{{- if $serve.enabled }}
{{- if not $serve.tokenSecret }}
{{- fail "serve.tokenSecret must name an existing Secret, as {name, key}: the server answers nobody without a token." }}
{{- end }}
{{- $labels := merge (dict "app.kubernetes.io/component" "server") (include "rvgal.releaseLabels" . | fromYaml) }}
{{- $connection := dict "Values" (mergeOverwrite (deepCopy .Values) (dict "kafka" $serve.kafka)) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "rvgal.name" . }}-serve
  labels: {{- include "rvgal.labels" . | nindent 4 }}
spec:
  replicas: {{ $serve.replicaCount }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- toYaml $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- merge $labels .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      {{- include "rvgal.pod" . | nindent 6 }}
      containers:
        - name: server
          {{- include "rvgal.container" . | nindent 10 }}
          command: [rvgal, serve]
          env:
            - {name: OMP_NUM_THREADS, value: "1"}
            - {name: RVGAL_DEVICE, value: cpu}
            - {name: RVGAL_LOG_LEVEL, value: {{ $serve.logLevel }}}
            - {name: RVGAL_SERVE_HOST, value: "0.0.0.0"}
            - {name: RVGAL_SERVE_PORT, value: {{ include "rvgal.text" $serve.port }}}
            - {name: RVGAL_SERVE_TOKEN, valueFrom: {secretKeyRef: {{ toJson $serve.tokenSecret }}}}
            {{- with $serve.maxStaleSeconds }}
            - {name: RVGAL_SERVE_MAX_STALE, value: {{ include "rvgal.text" . }}}
            {{- end }}
            {{- include "rvgal.kafkaEnv" $connection | nindent 12 }}
          ports:
            - {name: http, containerPort: {{ $serve.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 100
          # Neither probe follows Kafka: in an outage the server goes on answering, and says how stale it is.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml $serve.resources | nindent 12 }}
          volumeMounts:
            {{- include "rvgal.mounts" $connection | nindent 12 }}
      volumes:
        {{- include "rvgal.volumes" $connection | nindent 8 }}
{{- end }}
