{{/* Templates that take a list want the root context, then the component: app, auth, logouts or redis. */}}

{{- define "oidc-sidecar.name" -}}
{{- $root := first . }}
{{- $root.Values.fullnameOverride | default $root.Release.Name }}{{ if ne (last .) "app" }}-{{ last . }}{{ end }}
{{- end }}

{{- define "oidc-sidecar.selector" -}}
app.kubernetes.io/name: oidc-sidecar
app.kubernetes.io/instance: {{ include "oidc-sidecar.name" (list (first .) "app") | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Selects every pod that has a sidecar. It takes the root context. */}}
{{- define "oidc-sidecar.sidecarSelector" -}}
matchLabels:
  app.kubernetes.io/name: oidc-sidecar
  app.kubernetes.io/instance: {{ include "oidc-sidecar.name" (list . "app") | quote }}
matchExpressions:
  - {key: app.kubernetes.io/component, operator: In, values: [app, logouts]}
{{- end }}

{{/* Ends in the labels, so that a caller can add some. */}}
{{- define "oidc-sidecar.metadata" -}}
name: {{ include "oidc-sidecar.name" . | quote }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "oidc-sidecar.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* Writes the fields of a dict that are not empty. */}}
{{- define "oidc-sidecar.fields" -}}
{{- $set := dict }}
{{- range $key, $value := . }}{{ if $value }}{{ $_ := set $set $key $value }}{{ end }}{{ end }}
{{- if $set }}{{ toYaml $set }}{{ end }}
{{- end }}

{{- define "oidc-sidecar.host" -}}
{{ (urlParse .Values.publicURL).hostname | lower }}
{{- end }}

{{- define "oidc-sidecar.basePath" -}}
{{ (urlParse .Values.publicURL).path | trimSuffix "/" }}
{{- end }}

{{/* A JSON list of {path, component}: the prefixes that an Ingress or an HTTPRoute sends to each Service. */}}
{{- define "oidc-sidecar.routes" -}}
{{- $base := include "oidc-sidecar.basePath" . }}
{{- $routes := list }}
{{- if .Values.logouts.enabled }}
  {{- $prefix := dig "routes" "prefix" "/oidc" .Values.settings | trimSuffix "/" }}
  {{- range list "backchannel-logout" "frontchannel-logout" "events" "global-token-revocation" }}
    {{- $routes = append $routes (dict "path" (printf "%s%s/%s" $base $prefix .) "component" "logouts") }}
  {{- end }}
{{- end }}
{{- append $routes (dict "path" ($base | default "/") "component" "app") | toJson }}
{{- end }}
