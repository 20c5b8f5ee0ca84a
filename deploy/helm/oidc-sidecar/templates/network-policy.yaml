{{- if .Values.networkPolicy.enabled }}
{{- /* Keeps the app's own port closed even if the app listens beyond loopback. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "oidc-sidecar.metadata" (list . "app") | nindent 2 }}
spec:
  podSelector:
    {{- include "oidc-sidecar.sidecarSelector" . | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: 4180
      {{- with .Values.networkPolicy.from }}
      from: {{ toJson . }}
      {{- end }}
    {{- with include "oidc-sidecar.authPort" . }}
    - ports:
        - port: {{ . }}
      {{- with $.Values.networkPolicy.from }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
    {{- with .Values.networkPolicy.monitoringNamespace }}
    - ports:
        - port: 4181
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: {{ quote . }}
    {{- end }}
{{- if .Values.redis.builtIn }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "oidc-sidecar.metadata" (list . "redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "oidc-sidecar.selector" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: 6379
      from:
        - podSelector:
            {{- include "oidc-sidecar.sidecarSelector" . | nindent 12 }}
{{- end }}
{{- end }}
