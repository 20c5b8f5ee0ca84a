{{- include "oidc-sidecar.check" . }}
{{- $v := .Values }}
{{- range $component := $v.logouts.enabled | ternary (list "app" "logouts") (list "app") }}
{{- $this := list $ $component }}
{{- $isApp := eq $component "app" }}
{{- $settings := include "oidc-sidecar.settings" $this }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "oidc-sidecar.metadata" $this | nindent 2 }}
spec:
  {{- $replicas := $isApp | ternary $v.replicas $v.logouts.replicas }}
  {{- if not (kindIs "invalid" $replicas) }}
  replicas: {{ $replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "oidc-sidecar.selector" $this | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "oidc-sidecar.selector" $this | fromYaml) $v.podLabels | toYaml | nindent 8 }}
      {{- /* The settings are part of the pod. From a ConfigMap, old pods would read a bad change when they restart. */}}
      annotations:
        {{- merge (dict "oidc-sidecar/settings" (print $settings "\n") "checksum/config" (sha256sum $settings) "kubectl.kubernetes.io/default-container" "oidc-sidecar") $v.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ $v.serviceAccount.name | default (include "oidc-sidecar.name" (list $ "app")) | quote }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- /* The app's preStop, and 15 s for its own shutdown. */}}
      terminationGracePeriodSeconds: {{ add $v.shutdownDelaySeconds 40 }}
      securityContext: {{ toJson $v.podSecurityContext }}
      {{- with include "oidc-sidecar.fields" (pick $v "imagePullSecrets" "nodeSelector" "tolerations" "priorityClassName" "affinity" "hostAliases" "topologySpreadConstraints") }}
      {{- . | nindent 6 }}
      {{- end }}
      {{- if not $v.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "oidc-sidecar.selector" $this | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - {{ include "oidc-sidecar.sidecarContainer" $this | indent 10 | trim }}
        {{- if $isApp }}
        - {{ include "oidc-sidecar.appContainer" $ | indent 10 | trim }}
        {{- end }}
      volumes:
        - name: sidecar-settings
          downwardAPI:
            items:
              - path: sidecar.toml
                fieldRef: {fieldPath: "metadata.annotations['oidc-sidecar/settings']"}
        - name: sidecar-secrets
          secret: {secretName: {{ quote $v.existingSecret }}}
        {{- with $v.redis.existingSecret }}
        - name: sidecar-redis
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- with $v.provider.serviceAccountTokenAudience }}
        - name: sidecar-identity
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: {{ quote . }}, expirationSeconds: 600}
        {{- end }}
        {{- $mounted := dict }}
        {{- range concat ($v.sidecar.volumeMounts | default list) (and $isApp $v.app.volumeMounts | default list) }}
          {{- $_ := set $mounted .name true }}
        {{- end }}
        {{- range $v.volumes }}
        {{- if hasKey $mounted .name }}
        - {{ toJson . }}
        {{- end }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "oidc-sidecar.metadata" $this | nindent 2 }}
  {{- with and $isApp $v.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ $isApp | ternary $v.service.type "ClusterIP" }}
  selector:
    {{- include "oidc-sidecar.selector" $this | nindent 4 }}
  ports:
    - {name: http, port: {{ $v.service.port }}, targetPort: http}
{{- if $v.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "oidc-sidecar.metadata" $this | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "oidc-sidecar.selector" $this | nindent 6 }}
{{- end }}
{{- end }}
