apiVersion: apps/v1
kind: Deployment
metadata:
  name: slateblend-monitor
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: monitor}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: monitor}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "6066"}
    spec:
      automountServiceAccountToken: false
      # Service links would add variables that start with SLATEBLEND_, like the settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: registry.example/slateblend:0.1.0
          args: [worker, --role, monitor]
          envFrom: [{configMapRef: {name: slateblend}}]
          env:
            # A container that is killed comes back in the same pod, and so without a rebalance.
            - name: SLATEBLEND_KAFKA_INSTANCE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports: [{name: http, containerPort: 6066}]
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # A worker uses at most one core, so a CPU limit would only add latency.
          resources:
            requests: {cpu: "1", memory: 384Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: secrets, mountPath: /run/secrets/slateblend, readOnly: true}]
      volumes: [{name: secrets, secret: {secretName: slateblend}}]
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: slateblend-monitor
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: slateblend-monitor}
  minReplicas: 2
  maxReplicas: 6
  metrics:
    # Scaling on consumer lag needs a custom metrics adapter: see docs/deployment.md.
    - type: Pods
      pods:
        metric: {name: slateblend_consumer_lag_records}
        target: {type: AverageValue, averageValue: "20000"}
    # Lag stays near 0 until a worker is saturated, so lag alone would scale down too far.
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
  behavior:
    # Scale down slowly, because each change pauses the consumer group for a rebalance.
    scaleDown: {stabilizationWindowSeconds: 600}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: slateblend-monitor
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: monitor}
---
# The monitors serve the dashboard and the API, so that those take no time from blending.
apiVersion: v1
kind: Service
metadata:
  name: slateblend-dashboard
spec:
  selector: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: monitor}
  ports: [{name: http, port: 80, targetPort: http}]
