# from_chart.py writes this file from deploy/helm/templates.
# The workers. Their state is in Kafka, so they need no volume. One takes over from another.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: steadyfleet-run
  labels:
    app.kubernetes.io/name: steadyfleet
    app.kubernetes.io/component: run
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: steadyfleet
      app.kubernetes.io/component: run
  template:
    metadata:
      labels:
        app.kubernetes.io/name: steadyfleet
        app.kubernetes.io/component: run
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: steadyfleet
              app.kubernetes.io/component: run
      enableServiceLinks: false # They would add STEADYFLEET_* variables of their own.
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: run
          image: steadyfleet
          imagePullPolicy: IfNotPresent
          args: ["run","--http=0.0.0.0:9464"]
          env:
            - {name: STEADYFLEET_CONFIG, value: /etc/steadyfleet/steadyfleet.toml}
          envFrom:
            - secretRef: {name: steadyfleet, optional: true}
          ports:
            - containerPort: 9464
              name: metrics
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
            limits:
              memory: 2Gi
            requests:
              cpu: 500m
              memory: 512Mi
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
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: steadyfleet-run
spec:
  maxUnavailable: 1
  # With Kafka down no pod is ready, which must not keep a host from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: steadyfleet
      app.kubernetes.io/component: run
