{{- define "oidc-sidecar.confined" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities:
  drop: [ALL]
{{- end }}

{{/* Takes the root context, then the component. */}}
{{- define "oidc-sidecar.sidecarContainer" -}}
{{- $v := (first .).Values }}
{{- $isApp := eq (last .) "app" -}}
name: oidc-sidecar
image: {{ $v.image | quote }}
args: {{ toJson $v.sidecar.args }}
env:
  - name: OIDC_SIDECAR_CONFIG
    value: /etc/oidc-sidecar/sidecar.toml
  {{- range $v.sidecar.env }}
    {{- if or $isApp (not (hasPrefix "OIDC_SIDECAR_FORWARD_AUTH_" .name)) }}{{ toYaml (list .) | nindent 2 }}{{ end }}
  {{- end }}
ports:
  - {name: http, containerPort: 4180}
  - {name: admin, containerPort: 4181}
  {{- with and $isApp (include "oidc-sidecar.authPort" (first .)) }}
  - {name: auth, containerPort: {{ . }}}
  {{- end }}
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
  timeoutSeconds: 3
  failureThreshold: 2
terminationMessagePolicy: FallbackToLogsOnError
resources: {{ toJson $v.sidecar.resources }}
securityContext:
  {{- include "oidc-sidecar.confined" . | nindent 2 }}
{{- /* Whole volumes: a file mounted with subPath never changes. */}}
volumeMounts:
  - {name: sidecar-settings, mountPath: /etc/oidc-sidecar, readOnly: true}
  - {name: sidecar-secrets, mountPath: /run/secrets/oidc-sidecar, readOnly: true}
  {{- if $v.redis.existingSecret }}
  - {name: sidecar-redis, mountPath: /run/secrets/redis, readOnly: true}
  {{- end }}
  {{- if $v.provider.serviceAccountTokenAudience }}
  - {name: sidecar-identity, mountPath: /run/secrets/identity, readOnly: true}
  {{- end }}
  {{- with $v.sidecar.volumeMounts }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{- define "oidc-sidecar.appContainer" -}}
{{- $app := .Values.app }}
{{- $fields := pick $app "image" "command" "args" "env" "envFrom" "volumeMounts" "resources" "securityContext" "startupProbe" "livenessProbe" "readinessProbe" }}
{{- /* The kubelet cannot reach loopback, so it probes through the sidecar. Liveness allows a minute, so that a restart of the sidecar does not restart the app. */}}
{{- if $app.healthPath }}
  {{- range $probe, $timing := dict
    "startupProbe" (dict "periodSeconds" 2 "failureThreshold" 150)
    "livenessProbe" (dict "periodSeconds" 10 "failureThreshold" 6)
    "readinessProbe" (dict "periodSeconds" 5 "failureThreshold" 3) }}
    {{- $default := merge $timing (dict "timeoutSeconds" 3 "httpGet" (dict "path" $app.healthPath "port" 4180)) }}
    {{- $_ := set $fields $probe (get $app $probe | default $default) }}
  {{- end }}
{{- end -}}
name: app
{{ include "oidc-sidecar.fields" $fields }}
{{- /* Outlives the sidecar's delay, its 20 s of draining and 4 s of background work. */}}
lifecycle:
  preStop:
    sleep: {seconds: {{ add .Values.shutdownDelaySeconds 25 }}}
{{- end }}
