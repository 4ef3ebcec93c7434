# No image is published: build the Dockerfile and push it where your cluster can pull it.
image:
  repository: rvgal
  tag: ""  # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Model files' text by name, as from --set-file models.trial=trial.toml. With none, the Six City example runs.
# A name that ends in .avsc is a schema file, for a model's [input].
models: {}
# Or a ConfigMap of your own with *.toml keys. A change to it does not restart the workers.
existingModelsConfigMap: ""

kafka:
  bootstrapServers: kafka:9092
  topicPrefix: rvgal  # each release needs its own
  groupId: ""  # PREFIX.workers
  # librdkafka settings, such as security.protocol: SASL_SSL.
  properties: {}
  # Settings held in existing Secrets, such as sasl.password: {name: kafka-user, key: password}.
  secretProperties: {}
  # An existing Secret of certificates and keys, mounted at /etc/rvgal/kafka.
  filesSecret: ""

schemaRegistry:
  url: ""
  authSecret: {}  # {name, key} of a value user:secret
  caFile: ""  # such as /etc/rvgal/kafka/registry-ca.pem

topics:
  create: true  # by a Job, before each install and upgrade
  # The most workers that can share the load. If the topics exist, give their count.
  partitions: 6
  replicationFactor: 0  # the brokers' default
  # Settings of every topic that the Job creates, such as min.insync.replicas: 2. "" means the brokers' own.
  config: {}
  # The same for single topics, such as posteriors: {segment.bytes: 52428800}.
  overrides: {}

replicaCount: 1  # unused with autoscaling

worker:
  # Workers refuse a changed model file. Set this for the upgrade that changes one, to refit from the kept rows.
  # All workers then stop before the new ones start.
  rebuild: false
  acceptLostInput: false  # go on although retention removed unread input
  threads: 1  # torch would otherwise start one for each of the node's cores
  commitInterval: 0.1
  batchRecords: 10000
  maxSeries: 10000
  logLevel: info

# Allow about 150 bytes a kept row: 750 MB for each model that reaches the default limit of 5 million.
resources:
  requests: {cpu: "1", memory: 2Gi}
  limits: {memory: 3Gi}

# `rvgal serve`: answers over HTTP, behind a Service of its own. It speaks plain HTTP, so put TLS in front of it.
serve:
  enabled: false
  tokenSecret: {}  # {name, key} of the bearer token in an existing Secret; required
  replicaCount: 1  # each holds every kept row of every model
  port: 8000
  maxStaleSeconds: 0  # answer 503 when further behind Kafka than this; 0 never does
  logLevel: info
  # properties, secretProperties and filesSecret, laid over those of `kafka`: for a user that may only read.
  kafka: {}
  resources:
    requests: {cpu: 500m, memory: 2Gi}
    limits: {memory: 3Gi}

gpu:
  enabled: false  # needs an image built with TORCH_BACKEND=cuda
  resource: nvidia.com/gpu

# Needs KEDA.
autoscaling:
  enabled: false
  minReplicas: 1
  maxReplicas: 0  # topics.partitions, which is also the most allowed
  lagThreshold: 50000  # waiting records for each worker
  inputLagThreshold: 500000  # the same for messages of the models' [input] topics
  inputTopics: []  # those in `models` are found; list any from existingModelsConfigMap
  scaleDownSeconds: 900  # each step costs a restore
  authenticationRef: {}  # {name, kind} of an existing TriggerAuthentication
  metadata: {}  # more settings of KEDA's Kafka trigger, such as tls: enable

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

metrics:
  port: 9464
  # These two need the Prometheus Operator. Give them the labels that your Prometheus selects.
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
    disabledAlerts: []
    # RvgalQuestion fires when a question whose name matches passes the threshold, in a settled posterior.
    questions: {threshold: 0.99, minGroups: 20, names: ".+"}
  # For Grafana's sidecar. One copy serves every release.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

serviceAccountName: ""  # an existing one; its token is not mounted
runtimeClassName: ""
priorityClassName: ""
extraEnv: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
