# from_chart.py writes this file from deploy/helm/templates.
# Carries the placement out. One pod has the lock in Kafka, and another takes over within seconds.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: steadyfleet-apply
  labels:
    app.kubernetes.io/name: steadyfleet
    app.kubernetes.io/component: apply
spec:
  replicas: 2
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: steadyfleet
      app.kubernetes.io/component: apply
  template:
    metadata:
      labels:
        app.kubernetes.io/name: steadyfleet
        app.kubernetes.io/component: apply
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9465"
    spec:
      serviceAccountName: steadyfleet-apply
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: steadyfleet
              app.kubernetes.io/component: apply
      enableServiceLinks: false # They would add STEADYFLEET_* variables of their own.
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: apply
          image: steadyfleet
          imagePullPolicy: IfNotPresent
          args: ["apply","--kubernetes","--metrics=0.0.0.0:9465"]
          env:
            - {name: STEADYFLEET_CONFIG, value: /etc/steadyfleet/steadyfleet.toml}
          envFrom:
            - secretRef: {name: steadyfleet, optional: true}
          ports:
            - containerPort: 9465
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
              memory: 1Gi
            requests:
              cpu: 50m
              memory: 256Mi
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
