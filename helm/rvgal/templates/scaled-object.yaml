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
  triggers:
    - type: kafka
      {{- $trigger := dict
        "bootstrapServers" .Values.kafka.bootstrapServers
        "consumerGroup" (include "rvgal.group" .)
        "topic" (printf "%s.observations" .Values.kafka.topicPrefix)
        "lagThreshold" (toJson $scaling.lagThreshold)
        "offsetResetPolicy" "earliest"
        "allowIdleConsumers" "false"
      }}
      metadata: {{- merge (deepCopy $scaling.metadata) $trigger | toYaml | nindent 8 }}
      {{- with $scaling.authenticationRef }}
      authenticationRef: {{ toJson . }}
      {{- end }}
{{- end }}
