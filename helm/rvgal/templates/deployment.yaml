{{- $worker := .Values.worker }}
{{- if and (not .Values.autoscaling.enabled) (gt (int .Values.replicaCount) (int .Values.topics.partitions)) }}
{{- fail "replicaCount is above topics.partitions, so some workers would have nothing to do." }}
{{- end }}
{{- if and .Values.models .Values.existingModelsConfigMap }}
{{- fail "Give models or existingModelsConfigMap, not both." }}
{{- end }}
{{- $annotations := deepCopy .Values.podAnnotations }}
{{- if not .Values.existingModelsConfigMap }}
{{- $_ := set $annotations "checksum/models" (include "rvgal.models" . | sha256sum) }}
{{- end }}
{{- $resources := deepCopy .Values.resources }}
{{- if .Values.gpu.enabled }}
{{- $resources = merge $resources (dict "limits" (dict .Values.gpu.resource 1)) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "rvgal.name" . }}
  labels: {{- include "rvgal.labels" . | nindent 4 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  # A new worker checks its model files before it is ready, but meets the kept rows only once it is given partitions.
  minReadySeconds: 30
  strategy:
    {{- if $worker.rebuild }}
    # Workers with the old and the new model file would refuse, or undo, each other's state.
    type: Recreate
    {{- else if .Values.gpu.enabled }}
    # An extra pod would wait for a spare GPU.
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels: {{- include "rvgal.workerLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "rvgal.workerLabels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- toYaml $annotations | nindent 8 }}
    spec:
      {{- include "rvgal.pod" . | nindent 6 }}
      {{- range $key := list "runtimeClassName" "topologySpreadConstraints" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      terminationGracePeriodSeconds: 60
      containers:
        - name: worker
          {{- include "rvgal.container" . | nindent 10 }}
          command: [rvgal, worker]
          env:
            {{- $settings := dict
              "OMP_NUM_THREADS" $worker.threads
              "RVGAL_MODEL" "/etc/rvgal/models"
              "RVGAL_GROUP_ID" (include "rvgal.group" .)
              "RVGAL_DEVICE" (.Values.gpu.enabled | ternary "cuda" "cpu")
              "RVGAL_METRICS_HOST" "0.0.0.0"
              "RVGAL_METRICS_PORT" .Values.metrics.port
              "RVGAL_REBUILD" $worker.rebuild
              "RVGAL_ACCEPT_LOST_INPUT" $worker.acceptLostInput
              "RVGAL_COMMIT_INTERVAL" $worker.commitInterval
              "RVGAL_BATCH_RECORDS" $worker.batchRecords
              "RVGAL_MAX_SERIES" $worker.maxSeries
              "RVGAL_LOG_LEVEL" $worker.logLevel
            }}
            {{- range $name, $value := $settings }}
            - {name: {{ $name }}, value: {{ include "rvgal.text" $value }}}
            {{- end }}
            {{- with .Values.schemaRegistry.url }}
            - {name: RVGAL_SCHEMA_REGISTRY_URL, value: {{ quote . }}}
            {{- end }}
            {{- with .Values.schemaRegistry.caFile }}
            - {name: RVGAL_SCHEMA_REGISTRY_CA, value: {{ quote . }}}
            {{- end }}
            {{- with .Values.schemaRegistry.authSecret }}
            - {name: RVGAL_SCHEMA_REGISTRY_AUTH, valueFrom: {secretKeyRef: {{ toJson . }}}}
            {{- end }}
            {{- include "rvgal.kafkaEnv" . | nindent 12 }}
          ports:
            - {name: metrics, containerPort: {{ .Values.metrics.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 100
          # /healthz follows the loop, restore included, so a long restore is not cut short.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml $resources | nindent 12 }}
          volumeMounts:
            - {name: models, mountPath: /etc/rvgal/models, readOnly: true}
            {{- include "rvgal.mounts" . | nindent 12 }}
      volumes:
        - name: models
          configMap:
            name: {{ .Values.existingModelsConfigMap | default (printf "%s-models" (include "rvgal.name" .)) | quote }}
        {{- include "rvgal.volumes" . | nindent 8 }}
