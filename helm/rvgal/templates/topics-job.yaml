{{- if .Values.topics.create }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "rvgal.name" . }}-topics
  labels: {{- include "rvgal.labels" . | nindent 4 }}
  annotations:
    # Before the workers, which exit without topics: under --wait, a post-install hook would never run.
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 3
  template:
    metadata:
      {{- $labels := set (include "rvgal.releaseLabels" . | fromYaml) "app.kubernetes.io/component" "topics" }}
      labels: {{- merge $labels .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      {{- include "rvgal.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: topics
          {{- include "rvgal.container" . | nindent 10 }}
          command: [rvgal, topics, create]
          env:
            - {name: RVGAL_PARTITIONS, value: {{ include "rvgal.text" .Values.topics.partitions }}}
            {{- with .Values.topics.replicationFactor }}
            - {name: RVGAL_REPLICATION_FACTOR, value: {{ include "rvgal.text" . }}}
            {{- end }}
            {{- $config := list }}
            {{- range $topic, $settings := set (deepCopy .Values.topics.overrides) "" .Values.topics.config }}
            {{- range $name, $value := $settings }}
            {{- $entry := printf "%s:%s=%s" $topic $name (kindIs "string" $value | ternary $value (toJson $value)) }}
            {{- $config = append $config (trimPrefix ":" $entry) }}
            {{- end }}
            {{- end }}
            {{- with $config }}
            - {name: RVGAL_TOPIC_CONFIG, value: {{ join " " . | quote }}}
            {{- end }}
            {{- include "rvgal.kafkaEnv" . | nindent 12 }}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          volumeMounts: {{- include "rvgal.mounts" . | nindent 12 }}
      volumes: {{- include "rvgal.volumes" . | nindent 8 }}
{{- end }}
