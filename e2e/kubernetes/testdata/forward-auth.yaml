# A sidecar that only answers Traefik's questions. The test adds its Ingress.
apiVersion: v1
kind: Pod
metadata:
  name: oidc-sidecar
  labels: {app: oidc-sidecar}
spec:
  containers:
    - name: oidc-sidecar
      image: registry.example.com/oidc-sidecar:v1.2.3
      env:
        - {name: OIDC_SIDECAR_UPSTREAM_URL, value: none}
        - {name: OIDC_SIDECAR_FORWARD_AUTH_LISTEN, value: ":4182"}
        - {name: OIDC_SIDECAR_PUBLIC_URL, value: "https://SITE.example.com"}
        - {name: OIDC_SIDECAR_PROVIDER_ISSUER, value: ISSUER}
        - {name: OIDC_SIDECAR_PROVIDER_CLIENT_ID, value: SITE}
        - {name: OIDC_SIDECAR_PROVIDER_CLIENT_SECRET, value: SECRET}
        - {name: OIDC_SIDECAR_ACCESS_RULES, value: '[{path = "/", groups = ["staff"]}]'}
      readinessProbe:
        httpGet: {path: /readyz, port: 4181}
        periodSeconds: 2
      securityContext:
        runAsNonRoot: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
---
apiVersion: v1
kind: Service
metadata: {name: oidc-sidecar}
spec:
  selector: {app: oidc-sidecar}
  ports: [{name: http, port: 4180}, {name: auth, port: 4182}]
