# Sidecars with no app, which take logouts and signals even while the app is unready.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: logouts
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      oidc-sidecar/service: logouts
  template:
    metadata:
      labels:
        oidc-sidecar/service: logouts
        oidc-sidecar/redis: session-redis
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: oidc-sidecar
          image: oidc-sidecar
          args: [serve, --strict]
          env:
            - name: OIDC_SIDECAR_CONFIG
              value: /etc/oidc-sidecar/sidecar.toml
            - name: REDIS_HOST
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['oidc-sidecar/redis']"}
            - name: OIDC_SIDECAR_REDIS_URL
              value: redis://$(REDIS_HOST):6379
            # No app and no auth route, whatever sidecar.toml says.
            - name: OIDC_SIDECAR_UPSTREAM_URL
              value: none
            - name: OIDC_SIDECAR_FORWARD_AUTH_ENABLED
              value: "false"
          ports:
            - name: http
              containerPort: 4180
            - name: admin
              containerPort: 4181
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/oidc-sidecar, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/sidecar, readOnly: true}
            - {name: redis-password, mountPath: /run/secrets/redis, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: sidecar-settings}
        - name: secrets
          secret: {secretName: sidecar-secrets, defaultMode: 0440}
        - name: redis-password
          secret: {secretName: redis-password, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: logouts
spec:
  selector:
    oidc-sidecar/service: logouts
  ports:
    - name: http
      port: 80
      targetPort: http
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: logouts
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      oidc-sidecar/service: logouts
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: logouts
spec:
  podSelector:
    matchLabels:
      oidc-sidecar/service: logouts
  policyTypes: [Ingress]
  ingress:
    # From anywhere: the ingress controller, and a provider in the cluster that sends logout tokens.
    - ports:
        - port: 4180
    # From the namespace that Prometheus runs in.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 4181
