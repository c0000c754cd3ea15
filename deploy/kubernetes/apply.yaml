# Carries the placement out. It only says what it would do while steadyfleet.toml has dry-run.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: steadyfleet-apply
spec:
  # One has the lock in Kafka and acts. The other takes over within seconds.
  replicas: 2
  # No pod with the old settings is left to take over.
  strategy: {type: Recreate}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: steadyfleet
      app.kubernetes.io/component: apply
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9465"
    spec:
      serviceAccountName: steadyfleet-apply
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: *labels}
      enableServiceLinks: false # They would add STEADYFLEET_* variables of their own.
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: apply
          image: steadyfleet
          args: [apply, --kubernetes, --metrics, "0.0.0.0:9465"]
          env:
            - {name: STEADYFLEET_CONFIG, value: /etc/steadyfleet/steadyfleet.toml}
          envFrom:
            - secretRef: {name: steadyfleet, optional: true}
          ports:
            - {name: metrics, containerPort: 9465}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/steadyfleet, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: steadyfleet}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
