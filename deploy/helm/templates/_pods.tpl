{{- define "steadyfleet.labels" -}}
app.kubernetes.io/name: {{ include "steadyfleet.name" .root }}
app.kubernetes.io/component: {{ .part }}
{{- end -}}

{{/*
The Deployment of one part. It takes `root`, `part` and `flags`, and `ports`, of which the first is
probed and scraped. With `recreate`, no pod with the old settings runs beside one with the new.
*/}}
{{- define "steadyfleet.deployment" -}}
{{- $values := .root.Values -}}
{{- $plan := include "steadyfleet.plan" .root | fromYaml -}}
{{- $own := get $values .part -}}
{{- $isUp := eq .part "up" -}}
{{- $scales := or $isUp (eq .part "apply") -}}
{{- $port := first (.ports | default list) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $plan.name }}{{ if not $isUp }}-{{ .part }}{{ end }}
  labels:
    {{- include "steadyfleet.labels" . | nindent 4 }}
spec:
  replicas: {{ dig "replicas" 1 $own }}
  {{- if .recreate }}
  strategy: {type: Recreate}
  {{- end }}
  selector:
    matchLabels:
      {{- include "steadyfleet.labels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "steadyfleet.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ include "steadyfleet.config" .root | sha256sum | quote }}
        {{- with $port }}
        prometheus.io/scrape: "true"
        prometheus.io/port: "{{ .containerPort }}"
        {{- end }}
        {{- with $values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- if $scales }}
      serviceAccountName: {{ $plan.name }}-apply
      {{- else }}
      automountServiceAccountToken: false
      {{- end }}
      {{- if $isUp }}
      terminationGracePeriodSeconds: 120 # The parts stop in turn, and Kafka last.
      {{- else }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "steadyfleet.labels" . | nindent 14 }}
      {{- end }}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $values $key }}{{ dict $key . | toYaml | nindent 6 }}{{ end }}
      {{- end }}
      enableServiceLinks: false # They would add STEADYFLEET_* variables of their own.
      securityContext:
        {{- toYaml $values.podSecurityContext | nindent 8 }}
      containers:
        - name: {{ .part }}
          image: {{ printf "%s:%v" $values.image.repository ($values.image.tag | default .root.Chart.AppVersion) | quote }}
          imagePullPolicy: {{ $values.image.pullPolicy }}
          args: {{ prepend .flags .part | toJson }}
          env:
            - {name: STEADYFLEET_CONFIG, value: /etc/steadyfleet/steadyfleet.toml}
            {{- with $values.broker }}
            - {name: STEADYFLEET_BROKER, value: {{ quote . }}}
            {{- end }}
            {{- if $scales }}
            - {name: STEADYFLEET_DRY_RUN, value: "{{ $values.dryRun }}"}
            {{- end }}
            {{- if and $plan.collects (or $isUp (eq .part "collect")) }}
            - name: STEADYFLEET_COLLECT_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ quote $plan.tokenSecret }}, key: STEADYFLEET_COLLECT_TOKEN}
            {{- end }}
            {{- with $values.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          envFrom:
            - secretRef: {name: {{ $plan.name }}, optional: true}
          {{- if $port }}
          ports:
            {{- toYaml .ports | nindent 12 }}
          startupProbe:
            httpGet: {path: /healthz, port: {{ $port.name }}}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: {{ $port.name }}}
            timeoutSeconds: 5
            {{- /* `up` starts a part again by itself, which for Kafka can take minutes. */}}
            failureThreshold: {{ ternary 30 6 $isUp }}
          readinessProbe:
            httpGet: {path: /readyz, port: {{ $port.name }}}
            timeoutSeconds: 5
          {{- end }}
          resources:
            {{- toYaml $own.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/steadyfleet, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if $isUp }}
            - {name: data, mountPath: /var/lib/steadyfleet}
            {{- end }}
            {{- with $values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - name: config
          configMap: {name: {{ $plan.name }}}
        - name: tmp
          emptyDir: {sizeLimit: {{ ternary "512Mi" "64Mi" $isUp }}}
        {{- if $isUp }}
        - name: data
          persistentVolumeClaim: {claimName: {{ $own.volume.existingClaim | default $plan.name | quote }}}
        {{- end }}
        {{- with $values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
{{- end -}}

{{- define "steadyfleet.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "steadyfleet.name" .root }}-{{ .part }}
spec:
  maxUnavailable: 1
  # With Kafka down no pod is ready, which must not keep a host from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "steadyfleet.labels" . | nindent 6 }}
{{- end -}}
