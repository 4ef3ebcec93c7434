{{/* Short enough for the longest suffix. */}}
{{- define "rvgal.name" -}}
{{- contains "rvgal" .Release.Name | ternary .Release.Name (printf "%s-rvgal" .Release.Name) | trunc 53 | trimSuffix "-" -}}
{{- end }}

{{/* The Prometheus job, which tells one release's series from another's. */}}
{{- define "rvgal.job" -}}
{{ .Release.Namespace }}/{{ include "rvgal.name" . }}
{{- end }}

{{- define "rvgal.releaseLabels" -}}
app.kubernetes.io/name: rvgal
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "rvgal.workerLabels" -}}
{{ include "rvgal.releaseLabels" . }}
app.kubernetes.io/component: worker
{{- end }}

{{- define "rvgal.labels" -}}
{{ include "rvgal.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "rvgal.group" -}}
{{ .Values.kafka.groupId | default (printf "%s.workers" .Values.kafka.topicPrefix) }}
{{- end }}

{{- define "rvgal.models" -}}
{{- $files := dict }}
{{- range $name, $text := .Values.models | default (dict "six-city" (.Files.Get "files/six-city.toml")) }}
{{- $_ := set $files (hasSuffix ".avsc" $name | ternary $name (printf "%s.toml" (trimSuffix ".toml" $name))) $text }}
{{- end }}
{{- toYaml $files }}
{{- end }}

{{/* A value as quoted text. `quote` alone would write a million as 1e+06. */}}
{{- define "rvgal.text" -}}
{{ kindIs "string" . | ternary . (toJson .) | quote }}
{{- end }}

{{- define "rvgal.propertyVariable" -}}
RVGAL_KAFKA_{{ . | upper | replace "_" "__" | replace "." "_" }}
{{- end }}

{{/* What follows is shared by the workers and the topics Job, so it may name nothing that the chart creates. */}}

{{- define "rvgal.kafkaEnv" -}}
- {name: RVGAL_BOOTSTRAP_SERVERS, value: {{ .Values.kafka.bootstrapServers | quote }}}
- {name: RVGAL_TOPIC_PREFIX, value: {{ .Values.kafka.topicPrefix | quote }}}
{{- range $name, $value := .Values.kafka.properties }}
- {name: {{ include "rvgal.propertyVariable" $name }}, value: {{ include "rvgal.text" $value }}}
{{- end }}
{{- range $name, $reference := .Values.kafka.secretProperties }}
- {name: {{ include "rvgal.propertyVariable" $name }}, valueFrom: {secretKeyRef: {{ toJson $reference }}}}
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "rvgal.pod" -}}
# Service links would add variables such as RVGAL_KAFKA_PORT, which rvgal would read as settings.
enableServiceLinks: false
automountServiceAccountToken: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $key := list "serviceAccountName" "priorityClassName" "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
{{- with get $.Values $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{- define "rvgal.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{- define "rvgal.mounts" -}}
- {name: tmp, mountPath: /tmp}
{{- if .Values.kafka.filesSecret }}
- {name: kafka, mountPath: /etc/rvgal/kafka, readOnly: true}
{{- end }}
{{- end }}

{{- define "rvgal.volumes" -}}
- {name: tmp, emptyDir: {}}
{{- with .Values.kafka.filesSecret }}
- {name: kafka, secret: {secretName: {{ quote . }}}}
{{- end }}
{{- end }}
