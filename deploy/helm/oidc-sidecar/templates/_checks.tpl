{{/* Fails, with every cause at once, on mistakes that the schema cannot see or cannot explain. */}}
{{- define "oidc-sidecar.check" -}}
{{- $v := .Values }}
{{- $errors := list }}

{{- range list
  (list $v.image "image" "the sidecar's image")
  (list $v.publicURL "publicURL" "the address that browsers use")
  (list $v.existingSecret "existingSecret" "the name of a Secret with client-secret, session-keys and redis-password")
  (list $v.app.image "app.image" "the app's image")
  (list $v.provider.issuer "provider.issuer" "the issuer, exactly as the provider writes it")
  (list $v.provider.clientID "provider.clientID" "the client's id at the provider") }}
  {{- if not (first .) }}
    {{- $errors = append $errors (printf "%s is missing; give %s" (index . 1) (last .)) }}
  {{- end }}
{{- end }}

{{- range $key, $address := dict "publicURL" $v.publicURL "provider.issuer" $v.provider.issuer }}
  {{- if not (regexMatch `^$|^https?://[^\s/?#@]+(/[^\s?#]*)?$` (default "" $address)) }}
    {{- /* At once, as the checks below parse it. */}}
    {{- fail (printf "%s is not an address; start it with https://, and leave out any user, query or fragment" $key) }}
  {{- end }}
{{- end }}
{{- if has (int $v.app.port) (list 4180 4181) }}
  {{- $errors = append $errors "app.port is taken by the sidecar, which has 4180 and 4181; have the app listen on another" }}
{{- end }}

{{- $whole := printf "%s/" (include "oidc-sidecar.basePath" .) }}
{{- $covered := false }}
{{- range $v.access.rules }}
  {{- if and (eq .path $whole) (not .methods) }}{{ $covered = true }}{{ end }}
{{- end }}
{{- if not (or $covered $v.access.everyone) }}
  {{- $errors = append $errors (printf "access does not say who may enter; end access.rules with a rule such as {path: %s, groups: [staff]}, or set access.everyone to true to admit every account at the provider" $whole) }}
{{- else if and $covered $v.access.everyone }}
  {{- $errors = append $errors (printf "access.everyone never applies, since a rule for %s matches first; remove one of them" $whole) }}
{{- end }}
{{- if hasSuffix "/" $v.app.healthPath }}
  {{- $errors = append $errors "app.healthPath ends in /, which would make everything below it public; name one page, or use app.readinessProbe" }}
{{- end }}

{{- range $key, $cure := dict
  "listen" "use service.port" "admin.listen" "the probes need its default" "public_url" "use publicURL"
  "shutdown_delay" "use shutdownDelaySeconds" "upstream.url" "use app.port" "access.rules" "use access.rules"
  "access.public" "use a rule with public: true in access.rules" "provider.issuer" "use provider.issuer"
  "provider.client_id" "use provider.clientID" "redis.url" "use redis.url" "redis.url_file" "use redis.url"
  "provider.client_secret" "put it in existingSecret" "session.keys" "put them in existingSecret"
  "redis.password" "put it in existingSecret" "admin.token" "put it in existingSecret, and set admin.token_file"
  "tls" "end TLS at the Ingress or the Gateway" }}
  {{- $found := $v.settings }}
  {{- range splitList "." $key }}{{ $found = and (kindIs "map" $found) (get $found .) }}{{ end }}
  {{- if $found }}
    {{- $errors = append $errors (printf "settings.%s cannot be set in this chart; %s" $key $cure) }}
  {{- end }}
{{- end }}
{{- if and $v.logouts.enabled (regexMatch `://(127\.|localhost\b|\[::1\])` (dig "logout" "downstream_urls" "" $v.settings | toJson)) }}
  {{- $errors = append $errors "settings.logout.downstream_urls names loopback, where the pods that take logouts have no app; use another address, or set logouts.enabled to false" }}
{{- end }}

{{- if not (or $v.redis.builtIn $v.redis.url) }}
  {{- $errors = append $errors "redis.builtIn is false, and there is no other Redis; set redis.url" }}
{{- end }}
{{- if and $v.redis.builtIn (not $v.redis.passwordKey) }}
  {{- $errors = append $errors "redis.passwordKey is empty, and the chart's Redis needs a password; name its key in the Secret, or set redis.builtIn to false" }}
{{- end }}
{{- if and $v.httpRoute.enabled (not $v.httpRoute.parentRefs) }}
  {{- $errors = append $errors "httpRoute.parentRefs is empty; name the Gateway, as in [{name: public}]" }}
{{- end }}
{{- if and $v.monitoring.alerts (not $v.monitoring.podMonitor) }}
  {{- $errors = append $errors "monitoring.alerts reads what the PodMonitor scrapes; set monitoring.podMonitor to true" }}
{{- end }}
{{- /* 46 leaves room for -redis and the hash in a StatefulSet's revision label. */}}
{{- if not (regexMatch "^[a-z][-a-z0-9]{0,45}$" (include "oidc-sidecar.name" (list . "app"))) }}
  {{- $errors = append $errors "the release's name cannot name its Services; set fullnameOverride to at most 46 of a-z, 0-9 and -, with a letter first" }}
{{- end }}

{{- if $errors }}{{ fail (printf "\n- %s" (join "\n- " $errors)) }}{{ end }}
{{- end }}
