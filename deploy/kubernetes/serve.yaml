# A StatefulSet, so that a replaced pod gets the same volume and sends what its spool still holds.
# It has no autoscaler: the spool of a pod that is scaled away waits until that pod returns.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: slateblend-serve
spec:
  serviceName: slateblend-serve
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: serve}
  template:
    metadata:
      labels: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: serve}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "6066"}
    spec:
      automountServiceAccountToken: false
      # Service links would add variables that start with SLATEBLEND_, like the settings.
      enableServiceLinks: false
      # This covers the preStop pause, SLATEBLEND_SHUTDOWN_SECONDS, and five seconds to exit.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        # The image's group, so that its user can write the spool.
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: registry.example/slateblend:0.1.0
          args: [serve, --processes, "2"]
          envFrom: [{configMapRef: {name: slateblend}}]
          env:
            - {name: SLATEBLEND_SERVE_TOKEN_FILE, value: /run/secrets/slateblend/serve-token}
            - {name: SLATEBLEND_SPOOL_DIR, value: /var/lib/slateblend}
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
          lifecycle:
            # SIGTERM closes the port, so wait until the Service has stopped routing to this pod.
            preStop: {exec: {command: [sleep, "5"]}}
          # Each process uses at most one core, so a CPU limit would only add latency.
          resources:
            requests: {cpu: "2", memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets/slateblend, readOnly: true}
            - {name: spool, mountPath: /var/lib/slateblend}
      volumes: [{name: secrets, secret: {secretName: slateblend}}]
  volumeClaimTemplates:
    - metadata: {name: spool}
      spec:
        accessModes: [ReadWriteOnce]
        # Keep this above SLATEBLEND_SPOOL_MAX_BYTES, which is 1 GiB by default.
        resources: {requests: {storage: 2Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: slateblend-serve
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: serve}
---
apiVersion: v1
kind: Service
metadata:
  name: slateblend-serve
spec:
  selector: {app.kubernetes.io/name: slateblend, app.kubernetes.io/component: serve}
  ports: [{name: http, port: 80, targetPort: http}]
