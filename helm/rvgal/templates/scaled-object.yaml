{{- if .Values.autoscaling.enabled }}
{{- $scaling := .Values.autoscaling }}
{{- $most := int ($scaling.maxReplicas | default .Values.topics.partitions) }}
{{- if gt $most (int .Values.topics.partitions) }}
{{- fail "autoscaling.maxReplicas is above topics.partitions, so some workers would have nothing to do." }}
{{- end }}
{{- if gt (int $scaling.minReplicas) $most }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas or topics.partitions." }}
{{- end }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ include "rvgal.name" . }}
  labels: {{- include "rvgal.labels" . | nindent 4 }}
spec:
  scaleTargetRef:
    name: {{ include "rvgal.name" . }}
  minReplicaCount: {{ $scaling.minReplicas }}
  maxReplicaCount: {{ $most }}
  advanced:
    horizontalPodAutoscalerConfig:
      # Each step costs a restore, during which lag grows.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 120
        scaleDown:
          stabilizationWindowSeconds: {{ $scaling.scaleDownSeconds }}
          policies:
            - {type: Pods, value: 1, periodSeconds: 300}
  {{- $inputs := $scaling.inputTopics }}
  {{- range .Values.models }}
  {{- /* No other table of a model file has a setting named topic, but a column may be. */}}
  {{- $table := regexFind `(?m)^[ \t]*\[input\].*(\n[ \t]*([^\[ \t\n].*)?)*|^[ \t]*input[ \t]*[.=].*topic.*` . }}
  {{- with regexFind `(?m)^[^#\n]*\btopic[ \t]*=[ \t]*["'][\w.-]+` $table }}
  {{- $inputs = append $inputs (regexFind `[\w.-]+$` .) }}
  {{- end }}
  {{- end }}
  triggers:
    {{- range $place, $topic := prepend (uniq $inputs) (printf "%s.observations" .Values.kafka.topicPrefix) }}
    - type: kafka
      {{- /* An input topic's partition count does not limit the number of workers. */}}
      {{- $trigger := dict
        "bootstrapServers" $.Values.kafka.bootstrapServers
        "consumerGroup" (include "rvgal.group" $)
        "topic" $topic
        "lagThreshold" (toJson (eq $place 0 | ternary $scaling.lagThreshold $scaling.inputLagThreshold))
        "offsetResetPolicy" "earliest"
        "allowIdleConsumers" (toJson (ne $place 0))
      }}
      metadata: {{- merge (deepCopy $scaling.metadata) $trigger | toYaml | nindent 8 }}
      {{- with $scaling.authenticationRef }}
      authenticationRef: {{ toJson . }}
      {{- end }}
    {{- end }}
{{- end }}
